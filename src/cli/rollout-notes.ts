import type { Rollout, StopReason } from "../store/records.js";
import { describeGrade, exitCodeOf } from "./output.js";

const STOPS: Record<StopReason, string> = {
  attempt_cap: "was stopped by the attempt cap",
  target_score: "was stopped by the target score",
  time_limit: "ran out of time (agents.timeout)",
  step_limit: "ran out of steps",
  token_limit: "ran out of tokens",
  context_limit: "filled its model's context",
  refusal: "was refused by its model or by the provider's content policy",
};

const SHOWN = 10;

/** Counts some texts, and keeps the first few with the first few tasks that have each. */
class Tallied {
  readonly entries = new Map<string, { text: string; count: number; tasks: Set<string> }>();

  add(key: string, task: string, text = () => key): void {
    if (!this.entries.has(key) && this.entries.size < SHOWN)
      this.entries.set(key, { text: text(), count: 0, tasks: new Set() });
    const entry = this.entries.get(key);
    if (!entry) return;
    entry.count++;
    entry.tasks.add(task);
  }

  map(describe: (entry: { text: string; count: number; tasks: string }) => string): string[] {
    return [...this.entries.values()].map(({ tasks, ...entry }) => {
      const more = tasks.size > 3 ? ` and ${tasks.size - 3} more` : "";
      return describe({ ...entry, tasks: [...tasks].slice(0, 3).join(", ") + more });
    });
  }
}

/** What a run's report says of its rollouts besides their scores. It is given them one at a time. */
export class RolloutNotes {
  exitCode = 0;
  readonly #failures = new Tallied();
  readonly #notRegraded = new Tallied();
  readonly #warnings = new Tallied();
  readonly #unsealed = new Tallied();
  readonly #stops = new Map<StopReason, number>();
  readonly #statuses = new Set<number>();
  #crashed = 0;
  #count = 0;

  add(rollout: Rollout): void {
    const { task, taskId, status, error, warning, unsealed, stopped, agent } = rollout;
    const isSolution = warning?.startsWith("solution/");
    this.#count++;
    this.exitCode = Math.max(this.exitCode, exitCodeOf([rollout]));
    if (error?.code === "not_regraded") this.#notRegraded.add(error.message, task);
    else if (status === "failed" || status === "blocked" || isSolution)
      this.#failures.add(`${taskId} ${error?.message} ${warning}`, task, () => describeGrade(task, rollout));
    for (const line of isSolution ? [] : (warning?.split("\n") ?? [])) this.#warnings.add(line, "");
    if (unsealed) this.#unsealed.add(unsealed, task);
    if (stopped) this.#stops.set(stopped, (this.#stops.get(stopped) ?? 0) + 1);
    else if (agent?.exitCode && this.#statuses.add(agent.exitCode)) this.#crashed++;
  }

  /** An agent that failed is still graded, which must not hide that it failed. */
  paragraphs(): string[] {
    const counts = [
      ...Object.entries(STOPS).map(
        ([reason, words]) => [words, this.#stops.get(reason as StopReason) ?? 0] as const,
      ),
      [`ended with status ${[...this.#statuses].join(", ")}`, this.#crashed] as const,
    ];
    return [
      ...this.#failures.map(({ text }) => text),
      ...this.#notRegraded.map(
        ({ text, count, tasks }) => `${count} of ${this.#count} rollouts (${tasks}): ${text}`,
      ),
      ...this.#warnings.map(({ text }) => `Warning: ${text}`),
      ...counts.flatMap(([words, count]) =>
        count > 0 ? `The agent ${words} in ${count} of ${this.#count} rollouts.` : [],
      ),
      ...this.#unsealed.map(({ text, tasks }) => `Not fully sealed: ${tasks}. ${text}`),
    ];
  }
}
