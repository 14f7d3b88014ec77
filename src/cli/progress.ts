import type { Rollout } from "../store/records.js";
import { note } from "./output.js";

const BAR = 24;

/** Milliseconds between lines where there is no terminal, unless a twentieth of the run is done sooner. */
const PACE = { first: 400, preparing: 2000, playing: 10_000 };

/** A run's progress on stderr, from the loading of its tasks on. In a terminal it is one line that is redrawn. */
export class Progress {
  readonly #started = Date.now();
  readonly #running = new Set<string>();
  readonly #isTerminal = process.stderr.isTTY;
  readonly #ticker = setInterval(() => this.#tick(), 200).unref();
  #dueAt = this.#started + PACE.first;
  /** What is being done before the first rollout, if that is where the run is. */
  #stage: string | undefined = "Loading tasks";
  hasSeenRollouts = false;
  #total = 0;
  #done = 0;
  #failed = 0;

  prepare(stage: string): void {
    this.#stage = stage;
  }

  async whileLoading<T>(
    load: (onProgress: (loaded: number, total: number) => void) => Promise<T>,
  ): Promise<T> {
    try {
      return await load((loaded, total) => this.prepare(`Loading tasks: ${loaded}/${total}`));
    } finally {
      this.#erase();
    }
  }

  start(total: number, done: number): void {
    [this.#stage, this.#dueAt] = [undefined, Date.now() + PACE.playing];
    this.#total = total;
    this.#done = Math.max(this.#done, done);
  }

  update({ id, status }: Rollout): void {
    this.hasSeenRollouts = true;
    if (status === "running" || status === "need_input") {
      this.#running.add(id);
      return;
    }
    this.#running.delete(id);
    this.#done++;
    if (status !== "success") this.#failed++;
    const isMilestone = this.#done % Math.ceil(this.#total / 20) === 0 || this.#done === this.#total;
    if (!this.#isTerminal && isMilestone) this.#print();
  }

  /** Prints a line above the display. */
  log(line: string): void {
    this.#erase();
    note(line);
  }

  stop(): void {
    clearInterval(this.#ticker);
    this.#erase();
  }

  #tick(): void {
    if (this.#isTerminal) this.#draw();
    else if (Date.now() >= this.#dueAt) this.#print();
  }

  #print(): void {
    this.#dueAt = Date.now() + (this.#stage ? PACE.preparing : PACE.playing);
    note(this.#line());
  }

  #line(): string {
    const seconds = Math.round((Date.now() - this.#started) / 1000);
    if (this.#stage) return `${this.#stage}, ${seconds} s`;
    const filled = Math.floor((BAR * this.#done) / Math.max(this.#total, this.#done, 1));
    const bar = `[${"#".repeat(filled)}${"-".repeat(BAR - filled)}]`;
    const failed = this.#failed > 0 ? `, ${this.#failed} without a score` : "";
    return `${bar} ${this.#done}/${this.#total} done, ${this.#running.size} running${failed}, ${seconds} s`;
  }

  #draw(): void {
    process.stderr.write(`\r\x1b[K${this.#line().slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  #erase(): void {
    if (this.#isTerminal) process.stderr.write("\r\x1b[K");
  }
}
