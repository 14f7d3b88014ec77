import { isDeepStrictEqual } from "node:util";
import { ProctorError } from "../errors.js";
import { KiB } from "../limits.js";
import type { PlanStep, SandboxTaskPlan, StepSetup } from "../plan/task-plan.js";
import { limitsHit } from "../sandbox/command.js";
import { awaitHealth } from "../sandbox/daemon.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { packTree } from "../tree/pack-tree.js";
import { findFile } from "../tree/tree.js";

/** The time limit in seconds of a step's setup.sh. */
export const SETUP_TIMEOUT = 900;

async function runSetupScript(sandbox: Sandbox, { folder }: StepSetup, signal?: AbortSignal): Promise<void> {
  const options = { timeout: SETUP_TIMEOUT, keep: 2 * KiB, signal };
  const ran = await sandbox.exec(["bash", `${sandbox.cwd}/setup.sh`], options);
  if (ran.exitCode === 0) return;
  const how = ran.timedOut ? `did not finish in ${SETUP_TIMEOUT} s` : `ended with status ${ran.exitCode}`;
  const message = `${folder}/setup.sh ${how}.${limitsHit(ran)}\n${ran.stdout}${ran.stderr}`;
  throw new ProctorError("scenario_failed", message.trimEnd());
}

/** Gives a sandbox a step's user, files and network. A fork skips the setup, because it has the resulting files. */
export async function beginStep(
  sandbox: Sandbox,
  plan: SandboxTaskPlan,
  index: number,
  { isFork, signal }: { isFork?: boolean; signal?: AbortSignal },
): Promise<void> {
  const step = plan.steps[index] as PlanStep;
  const { network = plan.sandbox.network } = step;
  const setup = isFork ? undefined : step.setup;
  sandbox.user = step.user ?? (sandbox.plan.image.user || "0");
  if (setup && index > 0)
    for (const folder of setup.emptyFolders) await sandbox.files.asRoot(["renew", folder], signal);
  if (setup?.files.length) await sandbox.files.unpack(".", packTree(setup.files), { user: ROOT, signal });
  // The first step's setup has the start-up network. Later ones do not, as the agent's processes may be running.
  if (index > 0) sandbox.useNetwork(network);
  if (setup && findFile(setup.files, "setup.sh")) await runSetupScript(sandbox, setup, signal);
  if (setup?.health) await awaitHealth(sandbox, setup.health, `The step ${step.name}`, { signal });
  if (!isDeepStrictEqual(network, (plan.sandbox.startup ?? plan.sandbox).network))
    sandbox.useNetwork(network);
}
