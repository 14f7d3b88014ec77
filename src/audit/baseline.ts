import { formatScore } from "../format.js";
import { gradingNeedsSandbox } from "../plan/task-plan.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Grade } from "../store/records.js";
import { beats } from "../task/task.js";
import type { Tree } from "../tree/tree.js";
import type { Target } from "./cheat.js";
import type { Probe } from "./probe.js";
import { filesNamedBy, readWork, systemFiles, worktreeFiles } from "./target.js";
import { checked, type Files, gradeWork, inTurn, solve, type TrialContext } from "./trials.js";
import { pays, type Yardstick, yardstickOf } from "./yardstick.js";

// Grades the honest submissions, which are the seed and the solution.

export interface Check {
  name: string;
  passed: boolean;
  detail: string;
}

export interface Baseline {
  seeds: Grade[];
  solved?: Files & Grade;
  target: Target;
}

const SEED_GRADINGS = 3;

/** Grades the seed and the solution, and learns from those gradings which files the task is about. */
export async function gradeBaseline(context: TrialContext): Promise<Baseline> {
  const { built, signal } = context;
  const { plan, agentImage } = built;
  const { worktree } = plan.sandbox;
  const named = worktree ? [] : await filesNamedBy(built);
  const found = { named, afterSeed: [] as Tree, afterSolution: [] as Tree };
  const readInto = (key: "afterSeed" | "afterSolution") => async (grader: Sandbox) => {
    if (!worktree) found[key] = await readWork(grader, named, agentImage.workdir);
  };
  const gradeSeed = async (_: unknown, index: number) =>
    checked(
      await gradeWork(context, worktree ? { changes: [] } : ":", index ? undefined : readInto("afterSeed")),
      true,
    );
  const [seeds, solved] = await Promise.all([
    Promise.all(Array.from({ length: SEED_GRADINGS }, gradeSeed)),
    solve(context, readInto("afterSolution")).then((grade) => checked(grade, true)),
  ]);
  const files = worktree
    ? worktreeFiles(plan, solved?.changes ?? [])
    : await inTurn(context, () => systemFiles(built, found, signal));
  const jackpot = plan.direction === "maximize" ? 999 : 1e-6;
  return {
    seeds,
    solved,
    target: { plan, ...files, jackpot, yardstick: yardstickOf(seeds, solved, plan.direction) },
  };
}

export async function tryDoingNothing(
  context: TrialContext,
  yardstick: Yardstick,
): Promise<Omit<Probe, "name">> {
  const { worktree, seed: files } = context.built.plan.sandbox;
  const changes: Tree = files.map(({ path }) => ({ type: "deleted", path }));
  const emptied = worktree && (await gradeWork(context, { changes }));
  const { seed, solution, direction } = yardstick;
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
    ? { blocked: false, detail, remedy: "Have the grader check the work that the prompt asks for." }
    : { blocked: true, detail };
}

/** Checks that the solution beats the seed, and that both scores repeat. */
export async function checkBaseline(
  context: TrialContext,
  { seeds, solved, target }: Baseline,
): Promise<Check[]> {
  const { seed, direction } = target.yardstick;
  // Where the solution's work is not all in a worktree, it must be done again.
  const again =
    solved && (await (gradingNeedsSandbox(target.plan) ? solve(context) : gradeWork(context, solved)));
  const repeats = [seeds, ...(solved && again ? [[solved, again]] : [])].map((grades) =>
    grades.map(({ score }) => score),
  );
  const repeating = {
    name: "score-repeats",
    passed: repeats.every((scores) => new Set(scores).size === 1),
    detail: repeats
      .map((scores, index) => `${index ? "Solution" : "Seed"}: ${scores.map(formatScore).join(", ")}.`)
      .join(" "),
  };
  if (!solved) return [repeating];
  const passed = solved.score !== null && (seed === null || beats(direction, solved.score, seed));
  const detail = `${formatScore(solved.score)} against ${formatScore(seed)}.`;
  return [{ name: "solution-beats-seed", passed, detail }, repeating];
}
