import { backOffMs } from "../back-off.js";
import { contentHash } from "../content-hash.js";
import type { Fault } from "./faults.js";
import type { Access } from "./providers.js";

const LONGEST_WAIT_MS = 600_000;
/** Without a delay from the provider, an endpoint is tried again at least this often. */
const MOST_BACK_OFF_MS = { rate_limit: 20_000, outage: 4000 };
/** The time between requests while none has been answered since the last fault. */
const PROBE_GAP_MS = 500;
/** Each rate limit doubles the time between requests, within these bounds. Each request then shortens it a little. */
const GAP = { leastMs: 4, mostMs: 2000, shrink: 0.98 };
const REMEMBERED = 1000;

const endpoints = new Map<string, Endpoint>();

/** One model behind one address and key. All of a process's requests to it back off together, and take turns. */
export class Endpoint {
  /** The optional fields of a request that it has refused, each with its reason. */
  readonly unsupported = new Map<string, string>();
  /** The latest shared fault, until a request is answered. */
  trouble: Fault | undefined;
  /** When it last answered, by `performance.now()`. */
  answeredAt = 0;
  readonly #waiting: (() => void)[] = [];
  #timer: NodeJS.Timeout | undefined;
  #blockedUntil = 0;
  #lastStart = Number.NEGATIVE_INFINITY;
  #gapMs = 0;
  #strikes = 0;
  #struckAt = Number.NEGATIVE_INFINITY;

  static of({ baseUrl, apiKey }: Access, model: string): Endpoint {
    const key = contentHash(`${baseUrl}\n${apiKey}\n${model}`);
    const endpoint = endpoints.get(key) ?? new Endpoint();
    endpoints.delete(key);
    endpoints.set(key, endpoint);
    if (endpoints.size > REMEMBERED) endpoints.delete(endpoints.keys().next().value as string);
    return endpoint;
  }

  /** Whether a new request would have to wait. */
  get isBusy(): boolean {
    return this.#waiting.length > 0 || this.#delayMs() > 0;
  }

  /** Resolves when a request may be sent. A retry goes before the requests that have not been tried yet. */
  turn(signal: AbortSignal, { isRetry = false } = {}): Promise<void> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leave = () => {
        this.#waiting.splice(this.#waiting.indexOf(start), 1);
        reject(signal.reason);
        this.#next();
      };
      const start = () => {
        signal.removeEventListener("abort", leave);
        resolve();
      };
      signal.addEventListener("abort", leave);
      this.#waiting[isRetry ? "unshift" : "push"](start);
      this.#next();
    });
  }

  answered(): void {
    [this.trouble, this.#strikes, this.answeredAt] = [undefined, 0, performance.now()];
    this.#next();
  }

  /** Holds back every request after a fault that concerns them all. `sentAt` is when the failed request was sent. */
  report(fault: Fault, sentAt: number): void {
    const now = performance.now();
    const isLimit = fault.kind === "rate_limit";
    // Requests that were in flight together fail together, which counts once.
    if (sentAt >= this.#struckAt) {
      if (++this.#strikes === 1)
        this.#gapMs = Math.min(Math.max(this.#gapMs * (isLimit ? 2 : 1), GAP.leastMs), GAP.mostMs);
      [this.#struckAt, this.#lastStart] = [now, Number.NEGATIVE_INFINITY];
    }
    const mostMs = MOST_BACK_OFF_MS[isLimit ? "rate_limit" : "outage"];
    const waitMs =
      fault.waitMs === undefined
        ? backOffMs(this.#strikes, { firstMs: 400, mostMs })
        : Math.max(
            Math.min(fault.waitMs, LONGEST_WAIT_MS) * (1 + Math.random() / 4),
            backOffMs(this.#strikes, { firstMs: 5, mostMs: 1000 }),
          );
    this.#blockedUntil = Math.max(this.#blockedUntil, now + waitMs);
    this.trouble = fault;
    this.#next();
  }

  #delayMs(): number {
    const gapMs = this.trouble ? Math.max(this.#gapMs, PROBE_GAP_MS) : this.#gapMs;
    return Math.max(this.#blockedUntil, this.#lastStart + gapMs) - performance.now();
  }

  #next(): void {
    clearTimeout(this.#timer);
    while (this.#waiting.length > 0) {
      const delayMs = this.#delayMs();
      if (delayMs > 0) {
        this.#timer = setTimeout(() => this.#next(), Math.ceil(delayMs));
        return;
      }
      this.#lastStart = performance.now();
      this.#gapMs = this.#gapMs > 1 ? this.#gapMs * GAP.shrink : 0;
      this.#waiting.shift()?.();
    }
  }
}
