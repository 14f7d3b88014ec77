/** An agent's time limit. It stands still while the agent, or an agent that it has called, waits for a provider. */
export class Clock implements Disposable {
  #leftMs: number;
  #runningSince = 0;
  #waits = 0;
  #timer: NodeJS.Timeout | undefined;

  /** Zero seconds means no limit. */
  constructor(
    readonly seconds = 0,
    private onEnd?: () => void,
    private readonly above?: Clock,
  ) {
    this.#leftMs = seconds * 1000;
    this.#run();
  }

  /** Stops the clock until the returned function is called. Waits may overlap. */
  pause(): () => void {
    const resumeAbove = this.above?.pause();
    if (this.#waits++ === 0) {
      clearTimeout(this.#timer);
      this.#leftMs -= performance.now() - this.#runningSince;
    }
    let isOver = false;
    return () => {
      if (isOver) return;
      isOver = true;
      resumeAbove?.();
      if (--this.#waits === 0) this.#run();
    };
  }

  #run(): void {
    this.#runningSince = performance.now();
    if (this.seconds > 0 && this.onEnd) this.#timer = setTimeout(this.onEnd, Math.max(this.#leftMs, 0));
  }

  [Symbol.dispose](): void {
    this.onEnd = undefined;
    clearTimeout(this.#timer);
  }
}
