import type { RunSpec } from "../dispatch/run-spec.js";
import { summarize } from "../dispatch/summary.js";
import type { Brief } from "../store/rollout-rows.js";

export interface Reward {
  direction: "maximize" | "minimize";
  /** The score, negated where lower is better, so that a higher reward is always the better one. */
  reward: number | null;
  /** The reward less the mean reward of the rollouts in its group that have one. */
  advantage: number | null;
}

/** JSON has no infinity, and would give null for it. */
const finite = (value: number) => Math.max(-Number.MAX_VALUE, Math.min(value, Number.MAX_VALUE));

/** Gives the reward of any of these rollouts. */
export function rewardsAmong(
  rollouts: readonly Brief[],
  passes: RunSpec["passes"],
): (rollout: Pick<Brief, "taskId" | "group" | "score">) => Reward {
  const means = new Map(summarize(rollouts, {}).tasks.map(({ group, mean }) => [group, mean]));
  return ({ taskId, group = "", score }) => {
    // Only a task that minimizes can be without a passing score.
    const direction = passes[taskId]?.direction ?? "minimize";
    const mean = means.get(group) ?? null;
    if (score === null || mean === null) return { direction, reward: null, advantage: null };
    return direction === "maximize"
      ? { direction, reward: score, advantage: finite(score - mean) }
      : { direction, reward: 0 - score, advantage: finite(mean - score) };
  };
}
