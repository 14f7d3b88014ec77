import { countScores, directionOf, type Scoring } from "../dispatch/counted-scores.js";
import { summarize } from "../dispatch/summary.js";
import type { Brief } from "../store/rollout-rows.js";

export interface Reward {
  direction: "maximize" | "minimize";
  /**
   * The score, or the task's failure score after a failure that is the agent's. It is negated where lower is better,
   * so that a higher reward is always the better one.
   */
  reward: number | null;
  /** The reward less the mean reward of the rollouts in its group that have one. */
  advantage: number | null;
}

/** JSON has no infinity, and would give null for it. */
const finite = (value: number) => Math.max(-Number.MAX_VALUE, Math.min(value, Number.MAX_VALUE));

/** Gives the reward of any of these rollouts. */
export function rewardsAmong(
  rollouts: readonly Brief[],
  scoring: Scoring,
): (rollout: Pick<Brief, "id" | "taskId" | "group">) => Reward {
  const means = new Map(summarize(rollouts, scoring).tasks.map(({ group, mean }) => [group, mean]));
  const values = new Map(countScores(rollouts, scoring).map(({ id, value }) => [id, value]));
  return ({ id, taskId, group = "" }) => {
    const direction = directionOf(scoring, taskId);
    const [value, mean] = [values.get(id) ?? null, means.get(group) ?? null];
    if (value === null || mean === null) return { direction, reward: null, advantage: null };
    return direction === "maximize"
      ? { direction, reward: value, advantage: finite(value - mean) }
      : { direction, reward: 0 - value, advantage: finite(mean - value) };
  };
}
