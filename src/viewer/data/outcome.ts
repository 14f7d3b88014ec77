import type { Tally } from "../../dispatch/summary.js";
import type { Blame } from "../../errors.js";
import type { Rollout } from "../../store/records.js";

/** A rollout's status, with a failure told by its blame. */
export type Outcome = Exclude<Rollout["status"], "failed"> | Blame;

export const BLAMES: readonly Blame[] = ["agent", "grader", "task", "infrastructure"];

export const OUTCOMES: Record<Outcome, string> = {
  success: "scored",
  agent: "agent failure",
  grader: "grader failure",
  task: "task failure",
  infrastructure: "infrastructure failure",
  blocked: "blocked",
  cancelled: "cancelled",
  need_input: "needs input",
  running: "running",
  queued: "queued",
};

export function outcomeOf({ status, error }: Pick<Rollout, "status" | "error">): Outcome {
  return status === "failed" ? (error?.blame ?? "infrastructure") : status;
}

export const isOpen = ({ status }: Pick<Rollout, "status">): boolean =>
  status === "queued" || status === "running" || status === "need_input";

/** How many ended without a score. */
export const unscoredOf = ({
  rollouts,
  scored,
  unfinished,
}: Pick<Tally, "rollouts" | "scored" | "unfinished">): number => rollouts - scored - unfinished;

/** The words and the colour for how a rollout ended. A score that has a passing mark says whether it passed. */
export function verdictOf(outcome: Outcome, passed: boolean | undefined): { tone: string; text: string } {
  if (passed === undefined) return { tone: outcome, text: OUTCOMES[outcome] };
  return passed ? { tone: "success", text: "passed" } : { tone: "error", text: "not passed" };
}
