import { ProctorError } from "./errors.js";
import { LIMITS } from "./limits.js";

/** A list is a choice to try each of. Any other value is the same in all. */
export type Variants = Record<string, unknown>;
export type Variant = Record<string, unknown>;

function choicesOf(variants: Variants): [string, unknown[]][] {
  return Object.entries(variants).map(([key, choice]) => {
    const values = Array.isArray(choice) ? choice : [choice];
    if (values.length === 0) throw new ProctorError("bad_request", `The variant ${key} has no values.`);
    return [key, values];
  });
}

/** Counts the combinations without making them. */
export function countCombinations(variants: Variants = {}): number {
  return choicesOf(variants).reduce((count, [, values]) => count * values.length, 1);
}

/** Every combination, with the last key changing fastest. */
export function combinationsOf(variants: Variants = {}): Variant[] {
  const [choices, length] = [choicesOf(variants), countCombinations(variants)];
  if (length > LIMITS.rolloutsPerRun)
    throw new ProctorError("too_large", "The variants have too many combinations.");
  return Array.from({ length }, (_, index) => {
    let period = length;
    return Object.fromEntries(
      choices.map(([key, values]) => {
        period /= values.length;
        return [key, values[Math.floor(index / period) % values.length]];
      }),
    );
  });
}
