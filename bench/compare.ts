import { setTimeout as sleep } from "node:timers/promises";

export const secondsSince = (start: number): number => (performance.now() - start) / 1000;

export interface Timing {
  median: number;
  p95: number;
}

/** Milliseconds for each contender. They take equal turns, so that a noisy machine treats all alike. */
export async function timeInTurns<Name extends string>(
  contenders: Record<Name, () => Promise<unknown>>,
  { rounds, secondsPerTurn }: { rounds: number; secondsPerTurn: number },
): Promise<Record<Name, Timing>> {
  const entries = Object.entries<() => Promise<unknown>>(contenders).map(([name, run]) => ({
    name,
    run,
    times: [] as number[],
  }));
  // Round 0 warms up, and is not counted.
  for (let round = 0; round <= rounds; round++) {
    for (const { run, times } of entries) {
      for (const end = performance.now() + secondsPerTurn * 1000; performance.now() < end; ) {
        const start = performance.now();
        await run();
        if (round > 0) times.push(performance.now() - start);
      }
    }
  }
  const timings = entries.map(({ name, times }) => {
    const at = (share: number) =>
      times.toSorted((a, b) => a - b)[Math.floor(times.length * share)] ?? Number.NaN;
    return [name, { median: at(0.5), p95: at(0.95) }];
  });
  return Object.fromEntries(timings);
}

export interface Starter {
  /** Runs before each turn, and is not timed. */
  prepare?(turn: number): Promise<unknown>;
  /** Is timed. It returns the function that removes what it started, which is not timed. */
  start(turn: number): Promise<() => PromiseLike<unknown>>;
}

const [WARM_UP_TURNS, TURNS, PAUSE_MS] = [4, 15, 500];

/** The median milliseconds that each contender takes to start something, after a pause that lets the machine go idle. */
export async function timeFromIdle(contenders: Starter[]): Promise<number[]> {
  const entries = contenders.map((contender) => ({ contender, times: [] as number[] }));
  for (let turn = 0; turn < WARM_UP_TURNS + TURNS; turn++) {
    for (const { contender, times } of entries) {
      await contender.prepare?.(turn);
      await sleep(PAUSE_MS);
      const start = performance.now();
      const remove = await contender.start(turn);
      if (turn >= WARM_UP_TURNS) times.push(performance.now() - start);
      await remove();
    }
  }
  return entries.map(({ times }) => times.sort((a, b) => a - b)[Math.floor(TURNS / 2)] ?? Number.NaN);
}
