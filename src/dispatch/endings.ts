import { type Failure, failure } from "../errors.js";
import type { Ending } from "../store/rollout-rows.js";
import type { RunSpec } from "./run-spec.js";

/** Nothing cut the run short. */
export const PLAYED_OUT: Ending = { status: "success" };

export const CANCELLED: Ending = {
  status: "cancelled",
  error: failure("cancelled", "The run was cancelled."),
};

/** The run is not finished: its rollouts wait in the queue until it is resumed. */
export const pausedBy = (error: Failure): Ending => ({ status: "queued", error });

export const overBudget = (what: "tokens" | "money" | "time"): Ending => ({
  status: "blocked",
  error: failure(
    "budget_spent",
    `The run's ${what} ran out. To continue, resume it with --retry-failed${{ tokens: " and a larger --run-tokens", money: " and a larger --run-cost", time: "" }[what]}.`,
  ),
});

/** The ending of a run that has spent its tokens or its dollars, if it has. */
export function spentBudget(
  { maxTokens, maxCost }: Pick<RunSpec, "maxTokens" | "maxCost">,
  { tokens, cost }: { tokens: number; cost: number },
): Ending | undefined {
  if (maxTokens !== undefined && tokens >= maxTokens) return overBudget("tokens");
  return maxCost !== undefined && cost >= maxCost ? overBudget("money") : undefined;
}
