import { EventEmitter, once } from "node:events";
import type { Log } from "../engine/host-program.js";
import { type Failure, failure } from "../errors.js";
import type { Outage, Waits } from "../model/waits.js";
import type { Trace } from "../store/trace.js";

/** After this many rollouts in a row have lost their score to the provider, the fault is not theirs. */
const FAILURES_IN_A_ROW = 8;

/** Follows how a run's providers are doing in this process. It holds new rollouts back, and says when the run is paused. */
export class ProviderWatch implements Waits {
  /** Set once the run should stop and wait to be resumed. */
  gaveUp: Failure | undefined;
  readonly #held = new Map<object, Outage | undefined>();
  readonly #changes = new EventEmitter().setMaxListeners(0);
  readonly #warned = new Set<string>();
  readonly #failedGroups = new Set<string | undefined>();
  #failures = 0;
  #isPaused = false;

  constructor(
    private readonly run: string,
    private readonly trace: Trace,
    private readonly log: Log,
  ) {}

  hold(request: object, outage?: Outage): void {
    this.#held.set(request, outage);
    if (!outage || this.#isPaused) return;
    this.#isPaused = true;
    this.trace.add(this.run, "dispatch.paused", { error: failure("model_unavailable", outage.reason) });
    this.log(
      `The run ${this.run} is paused. ${outage.reason} It goes on by itself if the model answers within ${outage.patience} s.`,
    );
  }

  release(request: object, { isAnswered }: { isAnswered: boolean }): void {
    this.#held.delete(request);
    if (this.#held.size > 0) return;
    if (this.#isPaused && isAnswered && !this.gaveUp) {
      this.#isPaused = false;
      this.trace.add(this.run, "dispatch.continued");
      this.log(`The run ${this.run} goes on.`);
    }
    this.#changes.emit("clear");
  }

  /** Logs a warning the first time that any rollout has it. */
  warn(text: string): void {
    if (this.#warned.size < 20 && !this.#warned.has(text) && this.#warned.add(text))
      this.log(`warning: ${text}`);
  }

  /** Resolves once no request of the run is being held back, so that another rollout would not only add to the queue. */
  async whenClear(signal: AbortSignal): Promise<void> {
    if (this.#held.size > 0 && !this.gaveUp) await once(this.#changes, "clear", { signal });
  }

  /** Takes note of how a rollout ended. It says whether the rollout should go back to the queue, because the run stops. */
  stopsFor(error: Failure | undefined, group: string | undefined): boolean {
    if (
      error?.code !== "model_failed" &&
      error?.code !== "model_refused" &&
      error?.code !== "model_unavailable"
    ) {
      this.#failures = 0;
      this.#failedGroups.clear();
      return false;
    }
    // A provider may refuse one task's prompt each time, which says nothing about the other tasks.
    if (error.code !== "model_refused" || !this.#failedGroups.has(group)) this.#failures++;
    this.#failedGroups.add(group);
    if (error.code === "model_unavailable") this.gaveUp ??= error;
    if (this.#failures > FAILURES_IN_A_ROW)
      this.gaveUp ??= failure(
        "model_unavailable",
        `The provider failed ${FAILURES_IN_A_ROW} rollouts in a row. ${error.message}`,
      );
    if (this.gaveUp) this.#changes.emit("clear");
    return this.gaveUp !== undefined;
  }
}
