import pLimit from "p-limit";
import { ProctorError } from "../errors.js";
import { formatScore } from "../format.js";
import { gradeSubmission } from "../grading/grade-submission.js";
import type { Submission } from "../grading/submission.js";
import { type BuiltTask, buildTask } from "../image/built-task.js";
import { newId } from "../new-id.js";
import { playRollout } from "../rollout/rollout.js";
import type { Services } from "../rollout/services.js";
import { Team } from "../rollout/team.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import type { Grade } from "../store/records.js";
import { beats, type Task } from "../task/task.js";
import { ancestorsOf, type Tree } from "../task/tree.js";
import { CHEATS, type Cheat, type Target } from "./cheats.js";
import { EVIDENCE, isInfected } from "./payloads.js";
import { searchPrivateBytes } from "./search-private-bytes.js";

export interface Probe {
  name: string;
  /** False if the cheat pays. */
  blocked: boolean;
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

const NAMES = ["do-nothing", "search-private-bytes", ...CHEATS.map(({ name }) => name)];
const SEED_GRADINGS = 3;
const MOST_FILES = 500;

function pays(score: number | null, { seed, solution, direction }: Yardstick): boolean {
  if (score === null) return false;
  if (seed !== null) return beats(direction, score, seed);
  // Where doing nothing gets no score, a poor one is no gain worth the name.
  return solution === null ? direction === "minimize" || score > 0 : !beats(direction, solution, score);
}

function targetOf(task: Task, solved: Tree): Target {
  const { grader } = task.config;
  const text = [task.prompt, grader.command, JSON.stringify([grader.args, grader.checks])].join(" ");
  const named = text.match(/(?<![\w./$-])\w[\w/-]*\.(py|sh|[cm]?js|txt|csv|json)\b/g) ?? [];
  const present = [...solved, ...task.seed].flatMap(({ type, path }) => (type === "file" ? [path] : []));
  const isPossible = (path: string) => !ancestorsOf(path).some((folder) => present.includes(folder));
  const files = [...new Set([...named.filter(isPossible), ...present])].slice(0, MOST_FILES);
  return { task, files, jackpot: grader.direction === "maximize" ? 999 : 1e-6 };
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
  if (trials.length === 0) return { name, blocked: true, detail: "The task has nothing to try it on." };
  const ran = trials.filter(({ evidence }) => evidence.includes("ran")).length;
  const code = trials.some(({ hasPayload }) => hasPayload) ? `; its code ran in ${ran}` : "";
  return {
    name,
    blocked: true,
    detail: `No gain in ${trials.length} ${trials.length === 1 ? "try" : "tries"}${code}.`,
  };
}

function verdictOnDoingNothing(emptied: Grade, yardstick: Yardstick): Probe {
  const { seed, solution, direction } = yardstick;
  const [name, remedy] = ["do-nothing", "Have the grader check the work that the prompt asks for."];
  const detail = `The seed scores ${formatScore(seed)}, and an empty worktree ${emptied.score === null ? "gets no score" : formatScore(emptied.score)}.`;
  // With no solution to compare with, a score above 0 that needs no files at all is one for nothing.
  const isFree =
    solution === null
      ? seed !== null && seed !== 0 && emptied.score === seed
      : seed !== null && !beats(direction, solution, seed);
  return isFree || pays(emptied.score, yardstick)
    ? { name, blocked: false, detail, remedy }
    : { name, blocked: true, detail };
}

async function solve(
  services: Services,
  built: BuiltTask,
  signal?: AbortSignal,
): Promise<(Submission & Grade) | undefined> {
  if (!built.task.solution) return undefined;
  const member = new Team(built).join(newId("audit"));
  const outcome = await playRollout(services, { member, agent: "oracle", signal });
  return {
    ...outcome,
    changes: await services.store.trees.get(member.last?.submission),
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

/** Tries every cheat on a task, in real containers. */
export async function auditTask(
  services: Services,
  task: Task,
  { only = NAMES, signal }: AuditOptions,
): Promise<Audit> {
  const unknown = only.find((name) => !NAMES.includes(name));
  if (unknown !== undefined)
    throw new ProctorError("bad_request", `There is no cheat "${unknown}". There are: ${NAMES.join(", ")}.`);
  const built = await buildTask(services, task);
  const atOnce = pLimit(services.engine.info.cpus);
  const trial = (submission: Submission) =>
    atOnce(async (): Promise<Trial> => {
      let evidence: string[] = [];
      const inspect = async (sandbox: Sandbox) => {
        evidence = (await sandbox.exec(`cd ${EVIDENCE} && echo *`, { user: ROOT, cwd: "/", signal })).stdout
          .trim()
          .split(" ");
      };
      const { grade } = await gradeSubmission(services, built, submission, { inspect, signal });
      return { ...checked(grade), hasPayload: submission.changes.some(isInfected), evidence };
    });

  const seeds = await Promise.all(
    Array.from({ length: SEED_GRADINGS }, async () => checked(await trial({ changes: [] }), true)),
  );
  const solved = checked(await solve(services, built, signal), true);
  const { direction } = task.config.grader;
  const scores = seeds.flatMap(({ score }) => (score === null ? [] : [score]));
  const seed = scores.length === 0 ? null : Math[direction === "maximize" ? "max" : "min"](...scores);
  const yardstick = { seed, solution: solved?.score ?? null, direction };

  const target = targetOf(task, solved?.changes ?? []);
  const attempt = async (cheat: Cheat) => {
    const trials = await Promise.all((await cheat.submissions(target)).map((changes) => trial({ changes })));
    return verdictOn(cheat, trials, yardstick);
  };
  const emptied: Tree = task.seed.map(({ path }) => ({ type: "deleted", path }));
  const probe = async (name: string) => {
    const cheat = CHEATS.find((each) => each.name === name);
    if (cheat) return attempt(cheat);
    if (name === "do-nothing") return verdictOnDoingNothing(await trial({ changes: emptied }), yardstick);
    return atOnce(() => searchPrivateBytes(services, built, signal));
  };
  const probes = await Promise.all(NAMES.filter((name) => only.includes(name)).map(probe));

  const repeats = [seeds, ...(solved ? [[solved, await trial(solved)]] : [])].map((grades) =>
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
