import { ProctorError } from "./errors.js";
import { LIMITS } from "./limits.js";

/** A list is a choice to try each of. Any other value is the same in all. */
export type Variants = Record<string, unknown>;
export type Variant = Record<string, unknown>;

/** Every combination, with the last key changing fastest. */
export function combinationsOf(variants: Variants = {}): Variant[] {
  return Object.entries(variants).reduce<Variant[]>(
    (earlier, [key, choice]) => {
      const values = Array.isArray(choice) ? choice : [choice];
      if (values.length === 0) throw new ProctorError("bad_request", `The variant ${key} has no values.`);
      if (earlier.length * values.length > LIMITS.rolloutsPerRun)
        throw new ProctorError("too_large", "The variants have too many combinations.");
      return earlier.flatMap((variant) => values.map((value) => ({ ...variant, [key]: value })));
    },
    [{}],
  );
}
