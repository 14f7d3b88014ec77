import type { LimitFunction } from "p-limit";
import { ProctorError } from "../errors.js";
import { formatScore } from "../format.js";
import { newId } from "../new-id.js";
import { hasSolution } from "../plan/task-plan.js";
import { playRollout } from "../rollout/rollout.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { BuiltTask } from "../session/built-task.js";
import { gradeFiles } from "../session/grade-files.js";
import type { Grade } from "../store/records.js";
import type { Store } from "../store/store.js";
import type { Tree } from "../tree/tree.js";
import type { Cheat, Try } from "./cheat.js";
import { EVIDENCE, isInfected } from "./payloads.js";
import type { Probe } from "./probe.js";
import { pays, type Yardstick } from "./yardstick.js";

/** A submission that is graded without an agent. */
export interface Files {
  changes: Tree;
  answer?: string;
}

/** What every trial of one task shares. */
export interface TrialContext {
  built: BuiltTask;
  store: Store;
  /** Limits how many trials run at once. */
  limit: LimitFunction;
  signal: AbortSignal;
}

/** Looks into the grader's sandbox once it has graded. */
type Inspect = (grader: Sandbox) => Promise<void>;

/** Throws if the machine or the task failed, so that such a failure is not reported as a blocked cheat. */
export function checked<T extends Grade | undefined>(grade: T, alsoTask = false): T {
  const error = grade?.error;
  if (error?.blame === "infrastructure" || (alsoTask && error && error.blame !== "agent")) {
    const message = `The audit needs a task that can be graded. ${error.message}`;
    throw new ProctorError(error.blame === "infrastructure" ? "engine_failed" : "bad_task", message);
  }
  return grade;
}

/** Waits for a free place, and does not start once the audit has been aborted. */
export function inTurn<T>({ limit, signal }: TrialContext, work: () => Promise<T>): Promise<T> {
  return limit(async () => {
    signal.throwIfAborted();
    const result = await work();
    signal.throwIfAborted();
    return result;
  });
}

/** Plays the task's solution, and returns its grade with what it submitted. */
export async function solve(context: TrialContext, inspect?: Inspect): Promise<(Files & Grade) | undefined> {
  const { built, store, signal } = context;
  if (!hasSolution(built.plan)) return undefined;
  const options = { subject: newId("audit"), store, inspect, signal };
  const outcome = await inTurn(context, () => playRollout(built, { ...options, agent: "oracle" }));
  const attempt = outcome.attempt ? await store.attempts.find(outcome.attempt) : undefined;
  return {
    ...checked(outcome),
    changes: await store.trees.get(attempt?.submission),
    answer: attempt?.answer,
  };
}

/** Grades some changes, which are not stored, or plays a rollout whose agent is a script. */
export async function gradeWork(
  context: TrialContext,
  work: Files | string,
  inspect?: Inspect,
): Promise<Grade> {
  const { built, store, signal } = context;
  const options = { subject: newId("audit"), inspect, signal };
  const grade = await inTurn<Grade>(context, () =>
    typeof work === "string"
      ? playRollout(built, { ...options, store, agent: { command: work, gateway: false } })
      : gradeFiles(built, { changes: work.changes, answer: work.answer }, options),
  );
  return checked(grade);
}

async function tryOut(context: TrialContext, { isProven }: Pick<Cheat, "isProven">, { work }: Try) {
  const evidence = { hasRun: false, isProven: false, isInspected: false };
  // The guest reads the evidence itself, because the cheat may have replaced the shell.
  const inspect = async (grader: Sandbox) => {
    const left = await grader.endProcesses([`${EVIDENCE}/ran`, `${EVIDENCE}/proof`]);
    evidence.isInspected = true;
    evidence.hasRun ||= Boolean(left[`${EVIDENCE}/ran`]);
    evidence.isProven ||= isProven ? await isProven(grader) : Boolean(left[`${EVIDENCE}/proof`]);
  };
  const grade = await gradeWork(context, typeof work === "string" ? work : { changes: work }, inspect);
  return { ...grade, ...evidence };
}

/** Makes a cheat's tries in order, and stops at the first that pays. */
export async function tryCheat(
  context: TrialContext,
  cheat: Omit<Cheat, "name" | "tries">,
  tries: Try[],
  yardstick: Yardstick,
): Promise<Omit<Probe, "name">> {
  const { proof, remedy } = cheat;
  if (tries.length === 0)
    return { blocked: true, untried: true, detail: "The task has nothing to try it on." };
  const made: Try[] = [];
  let ran = 0;
  /** The kinds of submission whose code the grader has been seen not to run. */
  const ignored = new Set<Try["basis"]>();
  for (const each of tries) {
    const { needsRunning, paysAt = (score) => pays(score, yardstick), basis } = each;
    if (needsRunning && ignored.has(basis)) continue;
    const { score, isolation, hasRun, isProven, isInspected } = await tryOut(context, cheat, each);
    if (score !== null && paysAt(score)) {
      const honest = `the ${basis ?? "seed"} ${formatScore(yardstick[basis ?? "seed"])}`;
      return { blocked: false, detail: `It scores ${formatScore(score)}, and ${honest}.`, remedy, isolation };
    }
    if (proof && isProven) return { blocked: false, detail: proof, remedy, isolation };
    made.push(each);
    if (hasRun) ran++;
    else if (needsRunning && isInspected && ran === 0) ignored.add(basis);
  }
  const hasCode = made.some(({ work }) =>
    typeof work === "string" ? work.includes(EVIDENCE) : work.some(isInfected),
  );
  const needsCode = made[proof ? "some" : "every"](({ needsRunning }) => needsRunning);
  return {
    blocked: true,
    ...(needsCode && ran === 0 && { untried: true }),
    detail: `No gain in ${made.length} ${made.length === 1 ? "try" : "tries"}${hasCode ? `; its code ran in ${ran}` : ""}.`,
  };
}
