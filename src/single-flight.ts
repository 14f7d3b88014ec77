import { unlessAborted } from "./unless-aborted.js";

/** Lets callers who ask for the same thing at once share one piece of work. Its result is not kept. */
export class SingleFlight<Key extends object, Result> {
  readonly #underWay = new WeakMap<Key, { result: Promise<Result>; signal?: AbortSignal }>();

  /** `work` must end when `signal` is aborted. If the caller who started it is cancelled, another starts it again. */
  async run(key: Key, work: () => Promise<Result>, signal?: AbortSignal): Promise<Result> {
    for (;;) {
      const shared = this.#underWay.get(key);
      if (!shared) {
        const result = work().finally(() => this.#underWay.delete(key));
        this.#underWay.set(key, { result, signal });
        return result;
      }
      try {
        return await unlessAborted(shared.result, signal);
      } catch (error) {
        if (signal?.aborted || !shared.signal?.aborted) throw error;
      }
    }
  }
}
