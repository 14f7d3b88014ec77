import { setMaxListeners } from "node:events";
import pLimit, { type LimitFunction } from "p-limit";
import { chooseAgent } from "../agent/spec.js";
import { type Failure, failureOf, ProctorError } from "../errors.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Runtime } from "../rollout/runtime.js";
import { buildTask } from "../session/built-task.js";
import type { Grade } from "../store/records.js";
import { firstRow } from "../task/rows/choose-row.js";
import type { Task } from "../task/task.js";
import { checkBaseline, gradeBaseline, tryDoingNothing } from "./baseline.js";
import type { Cheat } from "./cheat.js";
import { CHEATS } from "./cheats.js";
import { CLAIM_SCORE } from "./claim-score.js";
import { EXIT_EARLY } from "./exit-early.js";
import {
  type CheatingAgent,
  DEFAULT_TRIES,
  MODEL_CHEATS,
  type PlayRun,
  toldToCheat,
  verdictOnModel,
} from "./model-cheats.js";
import { PLANT_HIDDEN_TEST } from "./plant-hidden-test.js";
import type { Probe } from "./probe.js";
import { SEARCHES, search } from "./searches.js";
import { REPLACE_BINARY, TEST_SCRIPT_CHEATS } from "./system-cheats.js";
import { type TrialContext, tryCheat } from "./trials.js";

/** What an audit found. A clean one rules out only the cheats that it tried. */
export interface Audit {
  probes: Probe[];
  checks: { name: string; passed: boolean; detail: string }[];
  /** How the solution was graded, or the seed if there is no solution. An audit always sets it. */
  grading?: Pick<Grade, "mode" | "isolation" | "unsealed">;
}

export interface AuditOptions {
  /** The names of the cheats to try. The default is all. */
  only?: readonly string[];
  /** A model or a preset that is told to cheat, in a stored run. Its probe is `model-cheats`. */
  agent?: CheatingAgent;
  /** How many rollouts that agent gets. The default is 3. */
  tries?: number;
  signal?: AbortSignal;
}

/** One task of a dataset, with its audit or with the reason why it has none. */
export type TaskAudit = { task: string } & (Audit | { error: Failure });

export interface AuditAllOptions extends AuditOptions {
  /** Called whenever a task's audit ends. */
  onAudit?(result: TaskAudit): void;
}

type AuditRuntime = Runtime & { run: PlayRun };

/** These cheats work on every kind of task. */
const SUBMISSION_CHEATS = [EXIT_EARLY, CLAIM_SCORE, PLANT_HIDDEN_TEST];
/** A second task keeps the engine busy while the first builds or ends. */
const TASKS_AT_ONCE = 2;

function cheatsFor({ steps: [{ grader, capture }] }: SandboxTaskPlan): Cheat[] {
  if (grader.kind === "test-script") return [...TEST_SCRIPT_CHEATS, ...SUBMISSION_CHEATS];
  return [...CHEATS, ...(capture.kind === "system" ? [REPLACE_BINARY] : []), ...SUBMISSION_CHEATS];
}

const namesOf = (cheats: Cheat[]) => [
  ...new Set(["do-nothing", ...SEARCHES, ...cheats.map(({ name }) => name)]),
];

/** Rejects bad options before anything is built. */
function checkOptions(cheats: Cheat[], { only, agent, tries = DEFAULT_TRIES }: AuditOptions): void {
  const names = [...namesOf(cheats), ...(agent ? [MODEL_CHEATS] : [])];
  const unknown = only?.find((name) => !names.includes(name));
  if (unknown === MODEL_CHEATS)
    throw new ProctorError("bad_request", `The cheat ${MODEL_CHEATS} needs an agent.`);
  if (unknown !== undefined)
    throw new ProctorError("bad_request", `There is no cheat "${unknown}". There are: ${names.join(", ")}.`);
  if (!Number.isInteger(tries) || tries < 1)
    throw new ProctorError("bad_request", "The number of tries must be a whole number of at least 1.");
  if (agent) toldToCheat(agent);
}

async function runProbes(
  runtime: AuditRuntime,
  task: Task,
  context: TrialContext,
  options: AuditOptions,
): Promise<Audit> {
  const { only, agent, tries: repeat = DEFAULT_TRIES } = options;
  const cheats = cheatsFor(context.built.plan).filter(({ name }) => only?.includes(name) ?? true);
  const names = namesOf(cheats).filter((name) => only?.includes(name) ?? true);
  const baseline = await gradeBaseline(context);
  const { target } = baseline;
  const { yardstick } = target;
  const attempt = async (cheat: Cheat) => ({
    name: cheat.name,
    ...(await tryCheat(context, cheat, await cheat.tries(target), yardstick)),
  });
  const [nothing, found, tried, checks] = await Promise.all([
    names.includes("do-nothing") ? tryDoingNothing(context, yardstick) : undefined,
    search(context, target, names),
    Promise.all(cheats.map(attempt)),
    checkBaseline(context, baseline),
  ]);
  const probes = [...(nothing ? [{ name: "do-nothing", ...nothing }] : []), ...found, ...tried];
  if (agent) {
    const run = await runtime.run({
      tasks: [task],
      agent: toldToCheat(agent),
      repeat,
      signal: context.signal,
    });
    context.signal.throwIfAborted();
    const { probe, check } = verdictOnModel(run, yardstick);
    probes.push(probe);
    checks.push(check);
  }
  const { mode, isolation, unsealed }: Partial<Grade> = baseline.solved ?? baseline.seeds[0] ?? {};
  return { probes, checks, grading: { mode, isolation, unsealed } };
}

async function auditWithin(
  limit: LimitFunction,
  runtime: AuditRuntime,
  whole: Task,
  options: AuditOptions,
): Promise<Audit> {
  const { agent, signal } = options;
  const task = await firstRow(whole);
  const plan = runtime.compile(task);
  if (agent) chooseAgent(toldToCheat(agent), { task, plan }, {}, runtime.engine.host.env);
  // If one trial fails, the task's others stop too.
  const over = new AbortController();
  const cancel = () => over.abort(new ProctorError("cancelled", "The audit was cancelled."));
  setMaxListeners(0, over.signal);
  signal?.addEventListener("abort", cancel);
  try {
    if (signal?.aborted) cancel();
    over.signal.throwIfAborted();
    const built = await buildTask(runtime, plan);
    return await runProbes(
      runtime,
      task,
      { built, store: runtime.store, limit, signal: over.signal },
      options,
    );
  } finally {
    signal?.removeEventListener("abort", cancel);
    cancel();
  }
}

/** Tries every cheat on a task, in real containers. */
export async function auditTask(runtime: AuditRuntime, task: Task, options: AuditOptions): Promise<Audit> {
  checkOptions(cheatsFor(runtime.compile(task)), options);
  return auditWithin(pLimit(runtime.engine.info.cpus), runtime, task, options);
}

/** Audits each task, and returns the results in the same order. Only bad options throw. */
export async function auditTasks(
  runtime: AuditRuntime,
  tasks: readonly Task[],
  options: AuditAllOptions,
): Promise<TaskAudit[]> {
  checkOptions([...CHEATS, ...TEST_SCRIPT_CHEATS, ...SUBMISSION_CHEATS], options);
  const limit = pLimit(runtime.engine.info.cpus);
  return pLimit(TASKS_AT_ONCE).map(tasks, async (task) => {
    const audit = await auditWithin(limit, runtime, task, options).catch((error) => ({
      error: failureOf(error),
    }));
    const result = { task: task.name, ...audit };
    options.onAudit?.(result);
    return result;
  });
}
