import { z } from "zod";
import { ProctorError } from "../../errors.js";
import { GUEST } from "../../image/guest-volume.js";
import { KiB } from "../../limits.js";
import { newId } from "../../new-id.js";
import { storageOf } from "../../sandbox/backend.js";
import type { ExecResult } from "../../sandbox/command.js";
import type { SandboxHost } from "../../sandbox/pool.js";
import { ROOT, Sandbox, type SandboxSpec } from "../../sandbox/sandbox.js";
import { Snapshot } from "../../sandbox/snapshot.js";
import type { Grade } from "../../store/records.js";
import type { RunningSystem, SystemGrading } from "../submission.js";
import type { OwnPaths } from "./own-paths.js";

/** A line of what the applet `supervise` prints: images/guest/supervise.go. */
const Finding = z.union([
  z.object({ path: z.string(), reason: z.string() }),
  z.object({ unsealed: z.string().transform((text) => text.replaceAll(/\p{Cc}/gu, " ")) }),
  z.object({ exitCode: z.int() }),
  z.object({ refused: z.string() }),
]);

/** What a supervisor has to know of its grader. */
export interface Supervision extends SystemGrading, OwnPaths {
  /** The folders of the tests and of their results. */
  tests: string;
  results: string;
  /** Whether it is a worktree's grader, whose root has the Python kit's other guard. */
  hasKit?: boolean;
}

/** By the agent's sandbox: the own folders of its last grader, with what that step's tests installed. */
const installed = new WeakMap<Sandbox, Snapshot>();
/** By the agent's sandbox: why an earlier grading was not fully sealed. A later step inherits its score and its folders. */
const breaches = new WeakMap<Sandbox, { unsealed: string }>();

/** Starts a grader's container that shares the agent's sandbox, apart from its own paths. */
export function startBeside(
  host: SandboxHost,
  { sandbox: agent, lasts }: RunningSystem,
  { own, shared }: Pick<OwnPaths, "own" | "shared">,
  given: Omit<SandboxSpec, "image">,
): Promise<Sandbox> {
  const beside = { container: agent.running, own, shared, lasts };
  const spec = { ...given, beside, task: undefined, network: undefined, redirects: false };
  return installed.get(agent)?.start(spec) ?? Sandbox.start(host, { ...spec, image: agent.plan.image });
}

/** Ends a grader, and has the next step's grader start from its own folders, because the agent can change its copy of them. */
export async function keepInstalled(host: SandboxHost, grader: Sandbox, agent: Sandbox): Promise<void> {
  const snapshot = await Snapshot.take(host, grader, storageOf(grader.plan.resources), { isLast: true });
  installed.set(agent, snapshot);
  if (agent.failure) await snapshot[Symbol.asyncDispose]();
  else agent.companions.push({ close: () => snapshot[Symbol.asyncDispose]() });
}

export interface SupervisedCommand {
  shell: string;
  cwd?: string;
  user: string;
  env: Record<string, string>;
  timeout: number;
  signal?: AbortSignal;
}

export interface Supervised {
  /** Its `stderr` has both of the command's outputs. */
  ran: ExecResult;
  /** What the grade has to say about sealing. */
  findings: Pick<Grade, "isolation" | "unsealed" | "tampering">;
}

/** Runs a command in a grader that was started beside the agent's sandbox, where the agent's programs then run. */
export async function supervise(
  grader: Sandbox,
  { sandbox: agent, lasts, hasNextStep }: RunningSystem,
  { mode, usesStandIns, tests, results, hasKit, fresh, shared, sourced }: Supervision,
  { shell, cwd, user, env, timeout, signal }: SupervisedCommand,
): Promise<Supervised> {
  const socket = `@${newId("orders")}`;
  // A worktree's grader must not take itself for a test script.
  const guard = !hasKit && {
    PROCTOR_SEALED: usesStandIns ? "stand-ins" : "direct",
    PROCTOR_SHARED: shared.join(":"),
  };
  const request = {
    ...{ isSealed: mode === "sealed", tests, results, hasKit, fresh, shared, sourced, lasts, socket },
    ...{ shell, user, env: { ...agent.proxyVariables, ...grader.env, ...env, ...guard } },
  };
  await agent.acceptOrders(socket);
  const stdin = JSON.stringify(request);
  const ran = await grader.exec([GUEST, "supervise"], {
    user: ROOT,
    cwd,
    stdin,
    timeout,
    keep: 256 * KiB,
    signal,
  });

  const lines = ran.stdout.split("\n").slice(0, -1);
  const found = lines.map((line) => Finding.parse(JSON.parse(line)));
  const tampering = found.filter((each) => "path" in each);
  const unsealed = found.find((each) => "unsealed" in each) ?? breaches.get(agent);
  if (unsealed && hasNextStep) breaches.set(agent, unsealed);
  const ending = found.find((each) => "exitCode" in each);
  const refusal = found.find((each) => "refused" in each);
  if (refusal) throw new ProctorError("bad_request", `The command cannot run: ${refusal.refused}.`);
  if (!ending && ran.exitCode < 128)
    throw new ProctorError("internal", `The tests' supervisor failed: ${ran.stderr.trim().slice(-1000)}`);
  // Without the supervisor's last word, a reward may be from before the tests ended.
  if (!ending && !ran.timedOut && !ran.outOfMemory)
    throw new ProctorError("bad_submission", "Code that the tests loaded killed their supervisor.");
  return {
    ran: { ...ran, ...ending, stdout: "" },
    findings: mode === "sealed" ? { tampering, ...(unsealed && { ...unsealed, isolation: "none" }) } : {},
  };
}
