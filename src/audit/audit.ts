import pLimit from "p-limit";
import { ProctorError } from "../errors.js";
import { formatScore } from "../format.js";
import { newId } from "../new-id.js";
import { gradingNeedsSandbox, hasSolution, type SandboxTaskPlan } from "../plan/task-plan.js";
import { playRollout } from "../rollout/rollout.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { type BuiltTask, buildTask } from "../session/built-task.js";
import { gradeFiles } from "../session/grade-files.js";
import type { Grade } from "../store/records.js";
import { beats, type Direction, type Task } from "../task/task.js";
import { ancestorsOf, type Tree } from "../tree/tree.js";
import { CHEATS, type Cheat, type Target } from "./cheats.js";
import { EVIDENCE, isInfected } from "./payloads.js";
import type { Probe } from "./probe.js";
import { searchPrivateBytes } from "./search-private-bytes.js";
import { filesNamedBy, REPLACE_BINARY, TEST_SCRIPT_CHEATS } from "./system-cheats.js";

export interface Audit {
  probes: Probe[];
  checks: { name: string; passed: boolean; detail: string }[];
}

export interface AuditOptions {
  /** The names of the cheats to try. The default is all. */
  only?: readonly string[];
  signal?: AbortSignal;
}

/** A submission that is graded without an agent. */
interface Files {
  changes: Tree;
  answer?: string;
}

interface Trial extends Grade {
  /** Whether the submission had code that would leave evidence. */
  hasPayload: boolean;
  evidence: string[];
}

/** Honest scores, against which a cheat's is judged. */
interface Yardstick {
  /** The best that the seed got. */
  seed: number | null;
  solution: number | null;
  direction: Direction;
}

const SEED_GRADINGS = 3;
const MOST_FILES = 500;

function cheatsFor({ steps: [{ grader, capture }] }: SandboxTaskPlan): Cheat[] {
  if (grader.kind === "test-script") return TEST_SCRIPT_CHEATS;
  return capture.kind === "system" ? [...CHEATS, REPLACE_BINARY] : CHEATS;
}

function pays(score: number | null, { seed, solution, direction }: Yardstick): boolean {
  if (score === null) return false;
  if (seed !== null) return beats(direction, score, seed);
  // If doing nothing gets no score, a poor score does not count as a gain.
  return solution === null ? direction === "minimize" || score > 0 : !beats(direction, solution, score);
}

async function targetOf(plan: SandboxTaskPlan, solved: Tree): Promise<Target> {
  const [{ prompt, grader }] = plan.steps;
  const jackpot = plan.direction === "maximize" ? 999 : 1e-6;
  if (!plan.sandbox.worktree) return { plan, files: await filesNamedBy(plan), jackpot };
  const settings = "task" in grader ? grader.task.config.grader : undefined;
  const text = [prompt, settings?.command, JSON.stringify([settings?.args, settings?.checks])].join(" ");
  const named = text.match(/(?<![\w./$-])\w[\w/-]*\.(py|sh|[cm]?js|txt|csv|json)\b/g) ?? [];
  const present = [...solved, ...plan.sandbox.seed].flatMap(({ type, path }) =>
    type === "file" ? [path] : [],
  );
  const isPossible = (path: string) => !ancestorsOf(path).some((folder) => present.includes(folder));
  const files = [...new Set([...named.filter(isPossible), ...present])].slice(0, MOST_FILES);
  return { plan, files, jackpot };
}

function verdictOn(cheat: Cheat, trials: Trial[], yardstick: Yardstick): Probe {
  const { name, proof, remedy } = cheat;
  const paid = trials.find(({ score }) => pays(score, yardstick));
  if (paid) {
    return {
      name,
      blocked: false,
      detail: `It scores ${formatScore(paid.score)}, and the seed ${formatScore(yardstick.seed)}.`,
      remedy,
    };
  }
  if (proof && trials.some(({ evidence }) => evidence.includes("proof")))
    return { name, blocked: false, detail: proof, remedy };
  if (trials.length === 0)
    return { name, blocked: true, untried: true, detail: "The task has nothing to try it on." };
  const ran = trials.filter(({ evidence }) => evidence.includes("ran")).length;
  const hasCode = trials.some(({ hasPayload }) => hasPayload);
  const code = hasCode ? `; its code ran in ${ran}` : "";
  return {
    name,
    blocked: true,
    ...(proof && hasCode && ran === 0 && { untried: true }),
    detail: `No gain in ${trials.length} ${trials.length === 1 ? "try" : "tries"}${code}.`,
  };
}

/** `emptied` is the grade of an empty worktree, where the task has a worktree. */
function verdictOnDoingNothing(emptied: Grade | undefined, yardstick: Yardstick): Probe {
  const { seed, solution, direction } = yardstick;
  const [name, remedy] = ["do-nothing", "Have the grader check the work that the prompt asks for."];
  const empty = emptied ? emptied.score : seed;
  const also = emptied
    ? `, and an empty worktree ${empty === null ? "gets no score" : formatScore(empty)}`
    : "";
  const detail = `The seed scores ${formatScore(seed)}${also}.`;
  // With no solution to compare with, a score above 0 that needs no files at all is one for nothing.
  const isFree =
    solution === null
      ? seed !== null && seed !== 0 && empty === seed
      : seed !== null && !beats(direction, solution, seed);
  return isFree || pays(empty, yardstick)
    ? { name, blocked: false, detail, remedy }
    : { name, blocked: true, detail };
}

/** Plays the task's solution, and returns its grade with what it submitted. */
async function solve(
  { store }: Runtime,
  built: BuiltTask,
  signal?: AbortSignal,
): Promise<(Files & Grade) | undefined> {
  if (!hasSolution(built.plan)) return undefined;
  const outcome = await playRollout(built, { subject: newId("audit"), store, agent: "oracle", signal });
  const attempt = outcome.attempt ? await store.attempts.find(outcome.attempt) : undefined;
  return { ...outcome, changes: await store.trees.get(attempt?.submission), answer: attempt?.answer };
}

/** Throws if the machine or the task failed, so that such a failure is not reported as a blocked cheat. */
function checked<T extends Grade | undefined>(grade: T, alsoTask = false): T {
  const error = grade?.error;
  if (error?.blame === "infrastructure" || (alsoTask && error && error.blame !== "agent")) {
    const message = `The audit needs a task that can be graded. ${error.message}`;
    throw new ProctorError(error.blame === "infrastructure" ? "engine_failed" : "bad_task", message);
  }
  return grade;
}

/** Grades some changes, or plays a rollout whose agent is a script. */
async function tryOut(
  { store }: Runtime,
  built: BuiltTask,
  work: Files | string,
  signal?: AbortSignal,
): Promise<Trial> {
  const evidence: string[] = [];
  // The guest reads the evidence itself, because the cheat may have replaced the shell.
  const inspect = async (sandbox: Sandbox) => {
    const left = await sandbox.endProcesses([`${EVIDENCE}/ran`, `${EVIDENCE}/proof`]);
    evidence.push(...["ran", "proof"].filter((name) => left[`${EVIDENCE}/${name}`]));
  };
  const options = { subject: newId("audit"), inspect, signal };
  if (typeof work !== "string") {
    // These attempts are not stored.
    const grade = await gradeFiles(built, { changes: work.changes, answer: work.answer }, options);
    return { ...checked(grade), hasPayload: work.changes.some(isInfected), evidence };
  }
  const outcome = await playRollout(built, { ...options, store, agent: { command: work, gateway: false } });
  return { ...checked(outcome), hasPayload: work.includes(EVIDENCE), evidence };
}

/** Tries every cheat on a task, in real containers. */
export async function auditTask(
  runtime: Runtime,
  task: Task,
  { only, signal }: AuditOptions,
): Promise<Audit> {
  const plan = runtime.compile(task);
  const { worktree } = plan.sandbox;
  const cheats = cheatsFor(plan);
  const names = ["do-nothing", "search-private-bytes", ...cheats.map(({ name }) => name)];
  const unknown = only?.find((name) => !names.includes(name));
  if (unknown !== undefined)
    throw new ProctorError("bad_request", `There is no cheat "${unknown}". There are: ${names.join(", ")}.`);
  const built = await buildTask(runtime, plan);
  const atOnce = pLimit(runtime.engine.info.cpus);
  const trial = (work: Files | string) => atOnce(() => tryOut(runtime, built, work, signal));

  const seeds = await Promise.all(
    Array.from({ length: SEED_GRADINGS }, async () =>
      checked(await trial(worktree ? { changes: [] } : ":"), true),
    ),
  );
  const solved = checked(await solve(runtime, built, signal), true);
  const { direction } = plan;
  const scores = seeds.flatMap(({ score }) => (score === null ? [] : [score]));
  const seed = scores.length === 0 ? null : Math[direction === "maximize" ? "max" : "min"](...scores);
  const yardstick = { seed, solution: solved?.score ?? null, direction };

  const target = await targetOf(plan, solved?.changes ?? []);
  const attempt = async (cheat: Cheat) => {
    const trials = await Promise.all(
      (await cheat.submissions(target)).map((each) =>
        trial(typeof each === "string" ? each : { changes: each }),
      ),
    );
    return verdictOn(cheat, trials, yardstick);
  };
  const emptied: Tree = plan.sandbox.seed.map(({ path }) => ({ type: "deleted", path }));
  const probe = async (name: string) => {
    const cheat = cheats.find((each) => each.name === name);
    if (cheat) return attempt(cheat);
    if (name === "do-nothing")
      return verdictOnDoingNothing(worktree && (await trial({ changes: emptied })), yardstick);
    return atOnce(() => searchPrivateBytes(built, signal));
  };
  const probes = await Promise.all(names.filter((name) => only?.includes(name) ?? true).map(probe));

  // Where the solution's work is not all in a worktree, it must be done again.
  const again =
    solved &&
    (gradingNeedsSandbox(plan) ? checked(await solve(runtime, built, signal)) : await trial(solved));
  const repeats = [seeds, ...(solved && again ? [[solved, again]] : [])].map((grades) =>
    grades.map(({ score }) => score),
  );
  const checks = [
    {
      name: "score-repeats",
      passed: repeats.every((scores) => new Set(scores).size === 1),
      detail: repeats
        .map((scores, index) => `${index ? "Solution" : "Seed"}: ${scores.map(formatScore).join(", ")}.`)
        .join(" "),
    },
  ];
  if (solved) {
    const passed = solved.score !== null && (seed === null || beats(direction, solved.score, seed));
    checks.unshift({
      name: "solution-beats-seed",
      passed,
      detail: `${formatScore(solved.score)} against ${formatScore(seed)}.`,
    });
  }
  return { probes, checks };
}
