import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { TaskPlan } from "../plan/task-plan.js";
import type { Attempt, StopReason } from "../store/records.js";
import { beats } from "../task/task.js";

/** The agents who work on one task at once. They see each other's attempts, and stop together. */
export class Team {
  readonly id = newId("team");
  readonly whenStopped: Promise<void>;
  stopped: StopReason | undefined;
  #onStopped!: () => void;
  #started = 0;
  #finished = 0;
  #shared = 0;

  constructor(
    private readonly rules: Pick<TaskPlan, "maxAttempts" | "targetScore" | "direction">,
    readonly run?: string,
  ) {
    this.whenStopped = new Promise((resolve) => {
      this.#onStopped = resolve;
    });
  }

  /** Whether the team has started the last attempt that it may make. */
  get isSpent(): boolean {
    return this.#started >= this.rules.maxAttempts;
  }

  /** Throws if the team may make no more attempts. */
  checkAttemptsLeft(): void {
    const { maxAttempts } = this.rules;
    if (this.stopped === "target_score")
      throw new ProctorError("conflict", "The target score has been reached.");
    if (this.isSpent)
      throw new ProctorError("conflict", `No attempt is left: the task allows ${maxAttempts}.`);
  }

  /** Counts an attempt that an agent asked for, and stops the team if it reaches the target or is the last. */
  async count(make: () => Promise<Attempt>): Promise<Attempt> {
    const { maxAttempts, targetScore, direction } = this.rules;
    this.#started++;
    try {
      const attempt = await make();
      const { score, tune } = attempt;
      if (score !== null && !tune && targetScore !== undefined && !beats(direction, targetScore, score))
        this.#stop("target_score");
      return attempt;
    } finally {
      if (++this.#finished === maxAttempts) this.#stop("attempt_cap");
    }
  }

  /** Counts one more note or skill, or a new version of one. Returns false once the team is over the limit. */
  mayShare(): boolean {
    return ++this.#shared <= LIMITS.sharedItems;
  }

  #stop(reason: StopReason): void {
    this.stopped ??= reason;
    this.#onStopped();
  }
}
