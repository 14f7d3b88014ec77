import type { Rollout } from "../store/records.js";
import { note } from "./output.js";

const BAR = 24;

/** A run's progress on stderr: one line redrawn in a terminal, or else a line at every twentieth of the run. */
export class Progress {
  readonly #started = Date.now();
  readonly #running = new Set<string>();
  readonly #ticker = process.stderr.isTTY ? setInterval(() => this.#draw(), 250).unref() : undefined;
  #total = 0;
  #done = 0;
  #failed = 0;

  start(total: number, done: number): void {
    this.#total = total;
    this.#done = Math.max(this.#done, done);
  }

  update({ id, status }: Rollout): void {
    if (status === "running" || status === "need_input") {
      this.#running.add(id);
      return;
    }
    this.#running.delete(id);
    this.#done++;
    if (status !== "success") this.#failed++;
    const isMilestone = this.#done % Math.ceil(this.#total / 20) === 0 || this.#done === this.#total;
    if (!this.#ticker && isMilestone) note(this.#line());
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

  #line(): string {
    const filled = Math.floor((BAR * this.#done) / Math.max(this.#total, this.#done, 1));
    const bar = `[${"#".repeat(filled)}${"-".repeat(BAR - filled)}]`;
    const failed = this.#failed > 0 ? `, ${this.#failed} without a score` : "";
    const seconds = Math.round((Date.now() - this.#started) / 1000);
    return `${bar} ${this.#done}/${this.#total} done, ${this.#running.size} running${failed}, ${seconds} s`;
  }

  #draw(): void {
    process.stderr.write(`\r\x1b[K${this.#line().slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  #erase(): void {
    if (this.#ticker) process.stderr.write("\r\x1b[K");
  }
}
