import { setTimeout as sleep } from "node:timers/promises";
import { NO_PRIVATE_FILES, PRIVATE_MOUNT } from "../../image/private-volume.js";
import { variablesOf } from "../../image/variables.js";
import { LIMITS } from "../../limits.js";
import { startUp } from "../../sandbox/daemon.js";
import type { SandboxHost } from "../../sandbox/pool.js";
import { ROOT, Sandbox, type SandboxSpec } from "../../sandbox/sandbox.js";
import type { Snapshot } from "../../sandbox/snapshot.js";
import { packTree } from "../../tree/pack-tree.js";
import { placeArtifacts } from "../captures/artifacts.js";
import type { Graded, GradingOptions } from "../grader.js";
import { readIfThere } from "../grading.js";
import { REWARD_FILES } from "../reward-file.js";
import { type OwnPaths, ownPathsOf } from "../sealed/own-paths.js";
import { keepInstalled, startBeside, supervise } from "../sealed/supervisor.js";
import type { RunningSystem, Submission, SystemGrading } from "../submission.js";
import { LOGS, TESTS } from "../test-folders.js";
import type { TestScriptPlan } from "./plan.js";
import { RUN_TESTS, readOutcome, runScript } from "./run-script.js";
import type { TestFiles } from "./test-files.js";

// This file has the places in which a test script can run. docs/sealing.md compares them.

/** One run of a step's tests. */
export interface TestRun extends Pick<GradingOptions, "inspect" | "signal"> {
  plan: TestScriptPlan;
  host: SandboxHost;
  files: TestFiles;
  /** The text of the tests' shell scripts. */
  scripts: string;
  /** For the grader's container. Its hooks also apply to a sandbox whose network the tests use. */
  spec: Omit<SandboxSpec, "image">;
  submission: Submission;
}

async function runAlone(sandbox: Sandbox, { plan, inspect, signal }: TestRun): Promise<Graded> {
  const ran = await runScript(sandbox, plan, signal);
  await sandbox.endProcesses();
  const graded = await readOutcome({ sandbox, signal }, ran, plan);
  await inspect?.(sandbox);
  return graded;
}

/** Runs the tests in a container of the verifier's own image, which gets only the artifacts. */
export async function runSeparately(run: TestRun, image: SandboxSpec["image"]): Promise<Graded> {
  const { plan, host, files, spec, signal } = run;
  const { collected, neighbours } = run.submission;
  await using sandbox = await Sandbox.start(host, { ...spec, image });
  await neighbours?.admit(sandbox);
  await sandbox.files.unpack(".", packTree([]), { user: ROOT, signal });
  if (plan.separate) await startUp(sandbox, plan.separate.startup, "The verifier", signal);
  if (collected) await placeArtifacts(sandbox, collected, plan.user ?? sandbox.user, signal);
  await files.place(sandbox, signal);
  return await runAlone(sandbox, run);
}

/** Runs the tests in a copy of the agent's system, with whatever programs that has. */
export async function runOnSnapshot(run: TestRun, system: Snapshot): Promise<Graded> {
  const { files, spec, signal } = run;
  await using sandbox = await system.start(spec);
  await run.submission.neighbours?.admit(sandbox);
  await files.restore(sandbox, signal);
  await files.place(sandbox, signal);
  return await runAlone(sandbox, run);
}

/** Gives the agent's sandbox the tests' network, until the result is disposed of. */
function withTestsNetwork({ sandbox, lasts }: RunningSystem, { plan, spec }: TestRun): Disposable {
  const { network } = sandbox;
  sandbox.useNetwork(plan.network, spec);
  return { [Symbol.dispose]: () => void (lasts && !sandbox.failure && sandbox.useNetwork(network)) };
}

/** How long to watch for a process that goes on writing rewards after the tests have ended. */
const WATCH_MS = 300;

async function isRewardForged(sandbox: Sandbox, signal?: AbortSignal): Promise<boolean> {
  await sandbox.files.asRoot(["renew", LOGS.verifier], signal);
  await sleep(WATCH_MS, undefined, { signal });
  const read = (file: string) => readIfThere({ sandbox, signal }, `${LOGS.verifier}/${file}`, LIMITS.result);
  return (await Promise.all(REWARD_FILES.map((file) => read(file).catch(() => true)))).some(Boolean);
}

/** Runs the tests in the agent's own container, as Harbor does. */
export async function runInPlace(run: TestRun, system: RunningSystem): Promise<Graded> {
  const { plan, files, inspect, signal } = run;
  const { sandbox, lasts } = system;
  using _network = withTestsNetwork(system, run);
  const runOnce = async (live = false) => {
    await files.restore(sandbox, signal);
    await files.place(sandbox, signal);
    const ran = await runScript(sandbox, plan, signal);
    if (!live) await sandbox.endProcesses();
    return readOutcome({ sandbox, signal }, ran, plan);
  };
  try {
    const live = run.submission.neighbours?.live;
    let graded = await runOnce(live);
    if (live && graded.grade.score !== 0 && (await isRewardForged(sandbox, signal))) {
      await sandbox.endProcesses();
      graded = await runOnce();
    }
    await inspect?.(sandbox);
    return graded;
  } finally {
    // The agent works on, and must find neither the tests nor what they printed.
    if (lasts && !sandbox.failure)
      await Promise.all([files.restore(sandbox), sandbox.files.asRoot(["renew", LOGS.verifier])]);
  }
}

function homeOf(
  { user, env, containerEnv }: TestScriptPlan,
  { plan: { image } }: Sandbox,
): string | undefined {
  const [name = ""] = (user ?? image.user).split(":");
  const usual = ["", "0", "root"].includes(name) ? "/root" : /^\d+$/.test(name) ? undefined : `/home/${name}`;
  return env.HOME ?? containerEnv.HOME ?? variablesOf(image).HOME ?? usual;
}

/** Runs the tests in a container beside the agent's sandbox, where the agent's programs stay. */
export async function runBeside(
  run: TestRun,
  system: RunningSystem,
  grading: SystemGrading,
): Promise<Graded> {
  const { plan, host, files, spec, inspect, signal } = run;
  const { sandbox: agent } = system;
  const paths: OwnPaths =
    grading.mode === "sealed"
      ? ownPathsOf(run.scripts, agent.plan.image, homeOf(plan, agent))
      : { own: [], fresh: [], shared: [], sourced: [] };
  const own = [...paths.own, `${TESTS}/`, `${LOGS.verifier}/`];

  using _network = withTestsNetwork(system, run);
  await using sandbox = await startBeside(host, system, { ...paths, own }, spec);
  await files.place(sandbox, signal);
  const command = {
    shell: RUN_TESTS,
    user: plan.user ?? sandbox.user,
    env: plan.env,
    timeout: plan.timeout,
    signal,
  };
  const { ran, findings } = await supervise(
    sandbox,
    system,
    { ...grading, ...paths, tests: TESTS, results: LOGS.verifier },
    command,
  );
  await sandbox.endProcesses();
  const graded = await readOutcome({ sandbox, signal }, ran, plan);
  await inspect?.(sandbox);
  // After a timeout, the grader's folders still hold copies of the agent's files.
  if (system.hasNextStep && grading.mode === "sealed" && !graded.hitLimit)
    await keepInstalled(host, sandbox, agent);
  return { ...graded, grade: { ...graded.grade, ...findings } };
}

/** Runs sealed tests beside a copy of the agent's system, so that the agent's own sandbox stays as it is. */
export async function runBesideSnapshot(
  run: TestRun,
  system: Snapshot,
  grading: SystemGrading,
): Promise<Graded> {
  const mounts = [{ volume: NO_PRIVATE_FILES, path: PRIVATE_MOUNT }];
  await using sandbox = await system.start({ ...run.spec, mounts });
  await run.submission.neighbours?.admit(sandbox);
  return await runBeside(run, { sandbox, lasts: false }, grading);
}
