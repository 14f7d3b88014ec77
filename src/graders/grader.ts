import { SubScore, type SubScoreInit, withUniqueNames } from "./sub-score.js";

export type Computed = number | { value: number; metadata?: Record<string, unknown> };

export interface Weighting {
  weight?: number;
  name?: string;
}

/** Plain data as it is. Anything else, such as a sandbox or a model with its key, only by its kind. */
function recordable(value: unknown, room = 8): unknown {
  if (value === null || ["string", "boolean", "undefined"].includes(typeof value) || Number.isFinite(value))
    return value;
  if (typeof value === "number" || typeof value === "bigint") return String(value);
  if (room > 0 && Array.isArray(value)) return value.map((item) => recordable(item, room - 1));
  if (room > 0 && Object.getPrototypeOf(value) === Object.prototype) {
    return Object.fromEntries(
      Object.entries(value as object).map(([key, item]) => [key, recordable(item, room - 1)]),
    );
  }
  return `<${(value as object).constructor?.name ?? "object"}>`;
}

function summarize(
  name: string,
  pick: (...values: number[]) => number,
  weight: number,
  given: readonly SubScoreInit[],
): SubScore {
  if (given.length === 0) throw new RangeError(`${name} needs at least one subscore.`);
  const parts = withUniqueNames(given);
  const details = parts.flatMap(({ name, metadata }) => (metadata ? [[name, metadata]] : []));
  const metadata = {
    subscores: parts.map(({ name }) => name),
    subscoreMetadata: Object.fromEntries(details),
  };
  return new SubScore({ name, weight, value: pick(...parts.map(({ value }) => value)), metadata });
}

/**
 * The base of a reusable grader. `grade` records its parameters in the subscore's metadata, as `_parameters`.
 *
 * @example
 * class Brevity extends Grader<{ text: string }> {
 *   computeScore({ text }) { return text.length < 100 ? 1 : 0; }
 * }
 * await Brevity.grade({ text: answer, weight: 0.2 });
 */
export abstract class Grader<Parameters extends object = Record<string, unknown>> {
  /** A value from 0 to 1. Throw if it cannot be known: a failure is not a 0. */
  abstract computeScore(parameters: Parameters): Computed | Promise<Computed>;

  async grade({
    weight,
    name = this.constructor.name,
    ...parameters
  }: Parameters & Weighting): Promise<SubScore> {
    const computed = await this.computeScore(parameters as Parameters);
    const { value, metadata } = typeof computed === "object" ? computed : { value: computed, metadata: {} };
    return new SubScore({
      name,
      weight,
      value,
      metadata: { ...metadata, _parameters: recordable(parameters) },
    });
  }

  static grade<P extends object>(
    this: new () => Grader<P>,
    parameters: NoInfer<P> & Weighting,
  ): Promise<SubScore> {
    return new this().grade(parameters);
  }

  /** The best of some subscores. Their own weights are ignored. */
  static any(weight: number, subscores: readonly SubScoreInit[]): SubScore {
    // biome-ignore lint/complexity/noThisInStatic: it is the subclass's name that is wanted
    return summarize(`${this.name}_any`, Math.max, weight, subscores);
  }

  /** The worst of some subscores. Their own weights are ignored. */
  static all(weight: number, subscores: readonly SubScoreInit[]): SubScore {
    // biome-ignore lint/complexity/noThisInStatic: it is the subclass's name that is wanted
    return summarize(`${this.name}_all`, Math.min, weight, subscores);
  }
}

export const any: typeof Grader.any = Grader.any.bind(Grader);
export const all: typeof Grader.all = Grader.all.bind(Grader);
