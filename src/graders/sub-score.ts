export interface SubScoreInit {
  name: string;
  /** From 0 to 1. */
  value: number;
  /** 1 unless given. A negative one is a penalty. */
  weight?: number;
  metadata?: Record<string, unknown>;
}

/**
 * One weighted part of a grade.
 *
 * @example new SubScore({ name: "answer", value: exactMatch(answer, "Paris"), weight: 2 })
 */
export class SubScore {
  readonly name: string;
  readonly value: number;
  readonly weight: number;
  declare readonly metadata?: Record<string, unknown>;

  constructor(init: SubScoreInit) {
    const { name, value, weight = 1, metadata } = init ?? {};
    if (typeof name !== "string")
      throw new TypeError(`A subscore needs a name and a value, and is not ${String(init)}.`);
    if (typeof value !== "number" || !(value >= 0 && value <= 1)) {
      throw new RangeError(`The value of the subscore "${name}" must be from 0 to 1, not ${value}.`);
    }
    if (!Number.isFinite(weight))
      throw new RangeError(`The weight of the subscore "${name}" must be finite, not ${weight}.`);
    this.name = name;
    this.value = value;
    this.weight = weight;
    if (metadata) this.metadata = metadata;
  }
}

/** Every subscore that shares its name gets a number: `x`, `x` become `x-1`, `x-2`. */
export function withUniqueNames(subscores: readonly SubScoreInit[]): SubScore[] {
  const all = subscores.map((init) => new SubScore(init));
  const uses = new Map<string, number>();
  for (const { name } of all) uses.set(name, (uses.get(name) ?? 0) + 1);
  const taken = new Set(uses.keys());
  return all.map((subscore) => {
    if (uses.get(subscore.name) === 1) return subscore;
    let number = 1;
    while (taken.has(`${subscore.name}-${number}`)) number++;
    const name = `${subscore.name}-${number}`;
    taken.add(name);
    return new SubScore({ ...subscore, name });
  });
}
