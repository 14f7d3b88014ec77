import { contentHash } from "../content-hash.js";
import type { Failure } from "../errors.js";
import { excerpt } from "../format.js";
import { masked } from "../mask-secrets.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Outcome, Played } from "../rollout/rollout.js";
import type { Attempt, PendingCall, Rollout } from "../store/records.js";
import type { Store } from "../store/store.js";
import { added, type Usage } from "../store/usage.js";
import { beats, passingScore } from "../task/task.js";

export const promptIdOf = ({ steps: [{ prompt, row }] }: SandboxTaskPlan): string =>
  contentHash(prompt, row?.files ?? {}).slice(0, 12);

/** Keeps one rollout's row in the store up to date while it is played. */
export class RolloutRecord {
  readonly id: string;
  /** What is known of it so far. It has no grade. */
  state: Rollout;
  /** The usage of the tries that have ended. */
  #usage: Usage | undefined;
  #startedAt = "";
  #snapshotWarning: string | undefined;

  constructor(
    private readonly job: { store: Store; onRollout(rollout: Rollout): void },
    private readonly run: string,
    stored: Rollout,
    private readonly about: { plan: SandboxTaskPlan; model?: string },
  ) {
    const { plan, model } = about;
    const [{ prompt, target }] = plan.steps;
    const { error: _, pending: __, ...rest } = stored;
    const shown = masked(
      { question: excerpt(prompt), ...(target && { target: excerpt(target) }) },
      plan.secrets,
    );
    this.id = stored.id;
    this.#usage = stored.usage;
    this.state = {
      ...rest,
      ...shown,
      promptId: promptIdOf(plan),
      ...(model && { model }),
      status: "running",
    };
  }

  get hasSpent(): boolean {
    return this.#usage !== undefined;
  }

  async #write(rollout: Rollout, type: string, more?: object): Promise<void> {
    await this.job.store.runs.update(this.run, rollout, type, more);
    this.job.onRollout(rollout);
  }

  begin(): Promise<void> {
    const tries = (this.state.tries ?? 0) + 1;
    const onlyGrades = this.state.submitted ?? this.state.regradeOf;
    this.state = { ...this.state, tries, ...(!onlyGrades && { keptSnapshot: undefined }) };
    this.#startedAt = new Date().toISOString();
    // A trajectory is what follows the last `rollout.started`.
    this.job.store.trace.add(this.id, onlyGrades ? "rollout.regrading" : "rollout.started", { tries });
    return this.#write(this.state, "dispatch.scheduled", { tries });
  }

  waitFor(pending: PendingCall[]): Promise<void> {
    return pending.length > 0
      ? this.#write({ ...this.state, status: "need_input", pending }, "dispatch.need_input")
      : this.#write(this.state, "dispatch.resumed");
  }

  keep({ snapshot, warning }: { snapshot?: string; warning?: string }): void {
    this.state.keptSnapshot = snapshot;
    this.#snapshotWarning = warning;
  }

  /** Notes the agent's final work, so that whoever takes the rollout next only has to grade it. */
  submit(
    { submission: files, answer }: Pick<Attempt, "submission" | "answer">,
    { usage, model, ...played }: Played,
  ): Promise<void> {
    const submitted = { files, answer, startedAt: this.#startedAt, endedAt: new Date().toISOString() };
    this.state = {
      model,
      ...this.state,
      ...played,
      submitted,
      usage: usage ? added(usage, this.#usage) : this.#usage,
    };
    return this.job.store.runs.update(this.run, this.state, undefined);
  }

  /** Makes another rollout's work this one's. */
  async takeOver(work: Partial<Rollout> & { from: string }): Promise<void> {
    const { from, ...fields } = work;
    await this.job.store.trace.copyWork(from, this.id);
    this.state = { ...this.state, ...fields };
    this.#usage = fields.usage;
  }

  spend(usage: Usage | undefined): void {
    if (usage) this.#usage = added(usage, this.#usage);
    this.state.usage = this.#usage;
  }

  noteFailedTry(error: Failure, attempt?: string): void {
    this.state.earlier = [...(this.state.earlier ?? []), { error, attempt }];
  }

  /** Puts it back in the queue with what it has spent and stored. */
  requeue(): Promise<void> {
    return this.job.store.runs.update(this.run, { ...this.state, status: "queued" }, "dispatch.requeued");
  }

  finish(outcome: Outcome, seconds: number): Promise<void> {
    const { error } = outcome;
    const status = !error ? "success" : error.code === "input_timeout" ? "blocked" : "failed";
    this.job.store.trace.add(this.id, "rollout.finished", { status, error });
    const { submitted: _, ...known } = { ...this.state, ...outcome };
    const warning = [known.warning, this.#snapshotWarning].filter(Boolean).join("\n") || undefined;
    const { targetScore, direction } = this.about.plan;
    const pass = passingScore(targetScore, direction);
    const passed =
      pass === undefined || known.score === null ? undefined : !beats(direction, pass, known.score);
    const finished: Rollout = {
      passed,
      ...known,
      model: this.about.model ?? known.model,
      usage: this.#usage,
      warning,
      status,
      seconds,
    };
    // What is told to watchers equals what the store gives back.
    return this.#write(JSON.parse(JSON.stringify(finished)), "dispatch.completed");
  }
}
