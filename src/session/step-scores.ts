import type { TaskPlan } from "../plan/task-plan.js";
import type { Grade, SubScore } from "../store/records.js";

export interface StepOutcome {
  /** The grade of the whole task so far. With several steps, `metadata.nextStep` tells clients which one follows. */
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
  if (!step || (plan.steps.length === 1 && !step.name)) return { grade, unlocksNext: false };
  const nameAt = (at: number) => plan.steps[at]?.name ?? `step-${at + 1}`;
  const isMean = plan.stepScores !== "final";
  const subscores = [
    ...earlier.map((each) => ({ ...each, weight: Number(isMean) })),
    { name: nameAt(index), value: grade.score, weight: 1, metadata: grade.metadata },
  ];
  if (grade.score === null)
    return { grade: { ...grade, subscores, metadata: { step: nameAt(index) } }, unlocksNext: false };

  const rewards = new Map(
    Object.entries({ reward: grade.score, ...(grade.metadata?.rewards as Record<string, number>) }),
  );
  const unlocksNext =
    next !== undefined &&
    Object.entries(step.minRewards ?? {}).every(([key, least]) => (rewards.get(key) ?? -Infinity) >= least);
  const total = subscores.reduce((sum, { value }) => sum + (value ?? 0), 0);
  const metadata = {
    ...grade.metadata,
    step: nameAt(index),
    ...(unlocksNext && { nextStep: nameAt(index + 1) }),
  };
  return {
    grade: { ...grade, score: isMean ? total / subscores.length : grade.score, subscores, metadata },
    unlocksNext,
  };
}
