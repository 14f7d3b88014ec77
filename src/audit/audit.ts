import pLimit from "p-limit";
import { ProctorError } from "../errors.js";
import { formatScore } from "../format.js";
import type { Submission } from "../grading/submission.js";
import { type BuiltTask, buildTask } from "../session/built-task.js";
import { newId } from "../new-id.js";
import { gradeWork } from "../rollout/collect.js";
import type { Facilities } from "../rollout/runtime.js";
import { playRollout } from "../rollout/rollout.js";
import { Team } from "../session/team.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Grade } from "../store/records.js";
import { beats, outgrowsWorktree, type Task } from "../task/task.js";
import { ancestorsOf, type Tree } from "../tree/tree.js";
import { CHEATS, type Cheat, type Target } from "./cheats.js";
import { EVIDENCE, isInfected } from "./payloads.js";
import { searchPrivateBytes } from "./search-private-bytes.js";
import { filesNamedBy, HARBOR_CHEATS, REPLACE_BINARY } from "./system-cheats.js";

export interface Probe {
  name: string;
  /** False if the cheat pays. */
  blocked: boolean;
  /** It did not pay, but that shows nothing: it found no file to go into, or its code was never run. */
  untried?: true;
  detail: string;
  /** What to change, if it pays. */
  remedy?: string;
}

export interface Audit {
  probes: Probe[];
  checks: { name: string; passed: boolean; detail: string }[];
}

export interface AuditOptions {
  /** The names of the cheats to try. The default is all. */
  only?: readonly string[];
  signal?: AbortSignal;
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
  direction: Task["config"]["grader"]["direction"];
}

const SEED_GRADINGS = 3;
const MOST_FILES = 500;

function cheatsFor({ harbor, config }: Task): Cheat[] {
  if (harbor) return HARBOR_CHEATS;
  return config.workspace.snapshot === "system" ? [...CHEATS, REPLACE_BINARY] : CHEATS;
}

function pays(score: number | null, { seed, solution, direction }: Yardstick): boolean {
  if (score === null) return false;
  if (seed !== null) return beats(direction, score, seed);
  // Where doing nothing gets no score, a poor one is no gain worth the name.
  return solution === null ? direction === "minimize" || score > 0 : !beats(direction, solution, score);
}

async function targetOf(task: Task, solved: Tree): Promise<Target> {
  const { grader } = task.config;
  const jackpot = grader.direction === "maximize" ? 999 : 1e-6;
  if (task.harbor) return { task, files: await filesNamedBy(task), jackpot };
  const text = [task.prompt, grader.command, JSON.stringify([grader.args, grader.checks])].join(" ");
  const named = text.match(/(?<![\w./$-])\w[\w/-]*\.(py|sh|[cm]?js|txt|csv|json)\b/g) ?? [];
  const present = [...solved, ...task.seed].flatMap(({ type, path }) => (type === "file" ? [path] : []));
  const isPossible = (path: string) => !ancestorsOf(path).some((folder) => present.includes(folder));
  const files = [...new Set([...named.filter(isPossible), ...present])].slice(0, MOST_FILES);
  return { task, files, jackpot };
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

async function solve(
  facilities: Facilities,
  built: BuiltTask,
  signal?: AbortSignal,
): Promise<(Submission & Grade) | undefined> {
  if (!built.task.solution) return undefined;
  const member = new Team(built).join(newId("audit"));
  const outcome = await playRollout(facilities, { member, agent: "oracle", signal });
  return {
    ...outcome,
    changes: await facilities.store.trees.get(member.last?.submission),
    answer: member.last?.answer,
  };
}

/** A cheat is not blocked because the machine or the task failed to try it. */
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
  facilities: Facilities,
  built: BuiltTask,
  work: Submission | string,
  signal?: AbortSignal,
): Promise<Trial> {
  const evidence: string[] = [];
  // No shell is asked, as the cheat may have replaced it.
  const inspect = async (sandbox: Sandbox) => {
    const left = await sandbox.endProcesses([`${EVIDENCE}/ran`, `${EVIDENCE}/proof`]);
    evidence.push(...["ran", "proof"].filter((name) => left[`${EVIDENCE}/${name}`]));
  };
  if (typeof work !== "string") {
    const { grade } = await gradeWork(facilities, built, work, { inspect, signal });
    return { ...checked(grade), hasPayload: work.changes.some(isInfected), evidence };
  }
  const member = { ...new Team(built).join(newId("audit")), inspect };
  const outcome = await playRollout(facilities, { member, agent: { command: work, gateway: false }, signal });
  return { ...checked(outcome), hasPayload: work.includes(EVIDENCE), evidence };
}

/** Tries every cheat on a task, in real containers. */
export async function auditTask(
  facilities: Facilities,
  task: Task,
  { only, signal }: AuditOptions,
): Promise<Audit> {
  const cheats = cheatsFor(task);
  const names = ["do-nothing", "search-private-bytes", ...cheats.map(({ name }) => name)];
  const unknown = only?.find((name) => !names.includes(name));
  if (unknown !== undefined)
    throw new ProctorError("bad_request", `There is no cheat "${unknown}". There are: ${names.join(", ")}.`);
  const built = await buildTask(facilities, task);
  const atOnce = pLimit(facilities.engine.info.cpus);
  const trial = (work: Submission | string) => atOnce(() => tryOut(facilities, built, work, signal));

  const seeds = await Promise.all(
    Array.from({ length: SEED_GRADINGS }, async () =>
      checked(await trial(task.harbor ? ":" : { changes: [] }), true),
    ),
  );
  const solved = checked(await solve(facilities, built, signal), true);
  const { direction } = task.config.grader;
  const scores = seeds.flatMap(({ score }) => (score === null ? [] : [score]));
  const seed = scores.length === 0 ? null : Math[direction === "maximize" ? "max" : "min"](...scores);
  const yardstick = { seed, solution: solved?.score ?? null, direction };

  const target = await targetOf(task, solved?.changes ?? []);
  const attempt = async (cheat: Cheat) => {
    const trials = await Promise.all(
      (await cheat.submissions(target)).map((each) =>
        trial(typeof each === "string" ? each : { changes: each }),
      ),
    );
    return verdictOn(cheat, trials, yardstick);
  };
  const emptied: Tree = task.seed.map(({ path }) => ({ type: "deleted", path }));
  const probe = async (name: string) => {
    const cheat = cheats.find((each) => each.name === name);
    if (cheat) return attempt(cheat);
    if (name === "do-nothing")
      return verdictOnDoingNothing(task.harbor ? undefined : await trial({ changes: emptied }), yardstick);
    return atOnce(() => searchPrivateBytes(facilities, built, signal));
  };
  const probes = await Promise.all(names.filter((name) => only?.includes(name) ?? true).map(probe));

  // Where the solution's work is not all in a worktree, it must be done again.
  const again =
    solved &&
    (outgrowsWorktree(task.config) ? checked(await solve(facilities, built, signal)) : await trial(solved));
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
