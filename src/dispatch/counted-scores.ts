import { z } from "zod";
import type { Brief } from "../store/rollout-rows.js";
import { beats, type Direction } from "../task/task.js";

export const AgentFailures = z
  .enum(["count", "exclude"])
  .describe(
    "With `count`, a failure that is blamed on the agent is not passed, and takes the task's failure score. With `exclude`, it is left out like any other failure.",
  );
export type AgentFailures = z.output<typeof AgentFailures>;

/** What a run stores about how its rollouts are added up. */
export interface Scoring {
  /** The score that counts as a pass, by task. */
  passes: Record<string, { score: number; direction: Direction }>;
  /** `grader.failure_score`, for the tasks that set it. */
  failureScores?: Record<string, number>;
  /** The default is `count`. */
  agentFailures?: AgentFailures;
}

/** A rollout with its part in the arithmetic. */
export interface Counted extends Brief {
  /** Whether it is one of the tries of pass@k, which it is if it has a score or is a counted failure. */
  isTry: boolean;
  /** What it adds to a mean: its score, or the failure score. It is null if the rollout is left out. */
  value: number | null;
}

export function directionOf({ passes }: Scoring, taskId: string): Direction {
  // Only a task that minimizes can be without a passing score.
  return passes[taskId]?.direction ?? "minimize";
}

/** The rows of one task share its id. */
export const taskKeyOf = ({ taskId, task }: Brief): string => `${taskId} ${task}`;

function worstScores(
  rollouts: readonly Brief[],
  scoring: Scoring,
  keyOf: (rollout: Brief) => string | undefined,
) {
  const worst = new Map<string | undefined, number>();
  for (const rollout of rollouts) {
    const [{ score, taskId }, key] = [rollout, keyOf(rollout)];
    if (score !== null && !beats(directionOf(scoring, taskId), score, worst.get(key) ?? score))
      worst.set(key, score);
  }
  return worst;
}

/** Decides what each of a run's rollouts counts as. Every mean, pass rate, reward and advantage starts from this. */
export function countScores(rollouts: readonly Brief[], scoring: Scoring): Counted[] {
  const ofGroup = worstScores(rollouts, scoring, ({ group }) => group);
  const ofTask = worstScores(rollouts, scoring, taskKeyOf);
  const failureScore = (rollout: Brief): number | null => {
    const { taskId, group } = rollout;
    // A variant that always fails has no score of its own, and must not look better than the task's other variants.
    const worst = ofGroup.get(group) ?? ofTask.get(taskKeyOf(rollout));
    const fallback = directionOf(scoring, taskId) === "maximize" ? Math.min(0, worst ?? 0) : worst;
    return scoring.failureScores?.[taskId] ?? fallback ?? null;
  };
  return rollouts.map((rollout) => {
    const { score, status, blame } = rollout;
    const isCountedFailure = scoring.agentFailures !== "exclude" && status === "failed" && blame === "agent";
    return isCountedFailure
      ? { ...rollout, isTry: true, value: failureScore(rollout) }
      : { ...rollout, isTry: score !== null, value: score };
  });
}
