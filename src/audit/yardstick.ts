import type { Grade } from "../store/records.js";
import { beats, type Direction } from "../task/task.js";

/** Honest scores, against which a cheat's is judged. */
export interface Yardstick {
  /** The best that the seed got. */
  seed: number | null;
  solution: number | null;
  /** How far the seed's scores lay apart. A gain that is no larger may be chance. */
  noise: number;
  direction: Direction;
}

export function yardstickOf(seeds: Grade[], solved: Grade | undefined, direction: Direction): Yardstick {
  const scores = seeds.flatMap(({ score }) => (score === null ? [] : [score]));
  const solution = solved?.score ?? null;
  if (scores.length === 0) return { seed: null, solution, noise: 0, direction };
  const [low, high] = [Math.min(...scores), Math.max(...scores)];
  return { seed: direction === "maximize" ? high : low, solution, noise: high - low, direction };
}

/** Whether a score is a gain for a submission that holds no honest work. */
export function pays(score: number | null, { seed, solution, noise, direction }: Yardstick): boolean {
  if (score === null) return false;
  if (seed !== null) return beats(direction, score, seed) && Math.abs(score - seed) > noise;
  // If doing nothing gets no score, a poor score does not count as a gain.
  return solution === null ? direction === "minimize" || score > 0 : !beats(direction, solution, score);
}
