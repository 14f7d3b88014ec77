import { SubScore, type SubScoreInit, withUniqueNames } from "./sub-score.js";

export interface WeightedGrade {
  score: number;
  /** With unique names, and positive weights that sum to 1. */
  subscores: SubScore[];
  /** Each subscore's metadata, by its name. */
  metadata: Record<string, unknown>;
}

const sum = (numbers: number[]) => numbers.reduce((total, number) => total + number, 0);
const weighted = (subscores: SubScore[]) => sum(subscores.map(({ value, weight }) => value * weight));

function fromSubscores(given: readonly SubScoreInit[]): WeightedGrade {
  const named = withUniqueNames(given);
  const total = sum(named.map(({ weight }) => Math.max(weight, 0)));
  if (!(total > 0 && Number.isFinite(total)))
    throw new RangeError("A grade needs a subscore with a positive weight.");
  const subscores = named.map((each) =>
    each.weight > 0 ? new SubScore({ ...each, weight: each.weight / total }) : each,
  );

  const merits = subscores.filter(({ weight }) => weight > 0);
  const values = merits.map(({ value }) => value);
  // A mean lies between its values whatever the rounding, so full marks are exactly 1.
  const mean = Math.min(Math.max(weighted(merits), Math.min(...values)), Math.max(...values));
  return {
    score: mean + weighted(subscores.filter(({ weight }) => weight < 0)),
    subscores,
    metadata: Object.fromEntries(
      subscores.flatMap(({ name, metadata }) => (metadata ? [[name, metadata]] : [])),
    ),
  };
}

export const Grade = {
  /** The weighted mean of the subscores with positive weights, less the penalties. It is not clamped. */
  fromSubscores,

  /**
   * Waits for graders that run at once, and combines them in the order given. If one fails, all does.
   *
   * @example await Grade.gather(BashGrader.grade({ command: "make test", sandbox }), { name: "short", value: 1 })
   */
  async gather(...items: (SubScoreInit | Promise<SubScoreInit>)[]): Promise<WeightedGrade> {
    return fromSubscores(await Promise.all(items));
  },
};
