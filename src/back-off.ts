export interface BackOff {
  /** The wait before the first retry. It doubles with each further retry. */
  firstMs: number;
  /** A lower bound, such as the delay that a server asked for. */
  leastMs?: number;
  /** An upper bound, which overrides the lower one. Jitter is added on top of it. */
  mostMs?: number;
}

/**
 * Returns how long to wait before a retry, counted from 1. Up to half as much again is added at random, so that
 * callers who failed together do not retry together.
 */
export function backOffMs(
  retry: number,
  { firstMs, leastMs = 0, mostMs = Number.POSITIVE_INFINITY }: BackOff,
): number {
  const doubled = firstMs * 2 ** Math.max(0, retry - 1);
  return Math.min(Math.max(doubled, leastMs), mostMs) * (1 + Math.random() / 2);
}
