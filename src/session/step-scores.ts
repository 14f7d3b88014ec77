import type { TaskPlan } from "../plan/task-plan.js";
import type { Grade, SubScore } from "../store/records.js";

export interface StepOutcome {
  /** The grade of the whole task so far. For named steps, `metadata.nextStep` tells clients which one follows. */
  grade: Grade;
  /** Whether there is a next step, and this one scored enough to play it. */
  unlocksNext: boolean;
}

/** Combines one step's grade with the scores of the steps before it. */
export function combineSteps(
  plan: TaskPlan,
  index: number,
  earlier: readonly SubScore[],
  grade: Grade,
): StepOutcome {
  const [step, next] = plan.steps.slice(index);
  if (!step?.name) return { grade, unlocksNext: next !== undefined && grade.score !== null };
  const isMean = plan.stepScores !== "final";
  const subscores = [
    ...earlier.map((each) => ({ ...each, weight: Number(isMean) })),
    { name: step.name, value: grade.score, weight: 1, metadata: grade.metadata },
  ];
  if (grade.score === null)
    return { grade: { ...grade, subscores, metadata: { step: step.name } }, unlocksNext: false };

  const rewards = new Map(
    Object.entries({ reward: grade.score, ...(grade.metadata?.rewards as Record<string, number>) }),
  );
  const unlocksNext =
    next !== undefined &&
    Object.entries(step.minRewards ?? {}).every(([key, least]) => (rewards.get(key) ?? -Infinity) >= least);
  const total = subscores.reduce((sum, { value }) => sum + (value ?? 0), 0);
  const metadata = { ...grade.metadata, step: step.name, ...(unlocksNext && { nextStep: next.name }) };
  return {
    grade: { ...grade, score: isMean ? total / subscores.length : grade.score, subscores, metadata },
    unlocksNext,
  };
}
