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
