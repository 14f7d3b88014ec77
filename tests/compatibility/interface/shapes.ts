// One model for all that a release offers: its types, commands, routes and Python classes.

/** Alternatives, joined by `|`. Each is a primitive such as `string`, a literal such as `=jsonl`, or a shape such as `#12`. */
export type Type = string;

/**
 * The members of an object, a function, a command or a route. A key that ends in `?` is optional. A key in parentheses,
 * such as `(0)` or `(--json)`, is an argument, so its value flows in the opposite direction to the other members.
 */
export type Shape = Record<string, Type>;

/** The first shape is the root. Shapes refer to each other by index, so no name of a file or of a type is recorded. */
export type Shapes = Shape[];

/** Marks a shape that programs get from Proctor and never build themselves. It may gain required members. */
export const HANDED_OUT = "<handed out>";

export const literal = (value: unknown): Type => `=${String(value).replaceAll("|", "%7C")}`;
export const union = (types: Type[]): Type => [...new Set(types.flatMap(alternativesOf))].sort().join("|");
export const keyOf = (name: string, isOptional?: boolean) => (isOptional ? `${name}?` : name);
export const alternativesOf = (type: Type) => type.split("|").filter(Boolean);
const isShape = (alternative: string) => alternative.startsWith("#");
export const shapeOf = (shapes: Shapes, alternative: string): Shape | undefined =>
  isShape(alternative) ? shapes[Number(alternative.slice(1))] : undefined;

/** Calls `describe`, which adds shapes and returns the root. A shape may be filled in after it is added. */
export function collect(describe: (add: (shape: Shape) => Type) => Shape): Shapes {
  const shapes: Shapes = [{}];
  shapes[0] = describe((shape) => `#${shapes.push(shape) - 1}`);
  return shapes;
}

/** Merges equal shapes, which keeps a record small. */
export function compact(shapes: Shapes): Shapes {
  const texts = shapes.map((shape) => JSON.stringify(shape));
  const indexes = new Map([...new Set(texts)].map((text, index) => [text, index]));
  if (indexes.size === shapes.length) return shapes;
  const renumber = (each: string) => (isShape(each) ? `#${indexes.get(texts[Number(each.slice(1))])}` : each);
  const renumbered = (shape: Shape) =>
    Object.fromEntries(
      Object.entries(shape).map(([key, type]) => [key, union(alternativesOf(type).map(renumber))]),
    );
  return compact([...indexes.keys()].map((text) => renumbered(JSON.parse(text))));
}

/** Each breaking change under a key that identifies it, with the shortest known path to it. */
type Changes = Map<string, string>;

const membersOf = (shape: Shape) =>
  new Map(
    Object.entries(shape)
      .filter(([key]) => key !== HANDED_OUT)
      .map(([key, type]) => [key.replace(/\?$/, ""), { type, isOptional: key.endsWith("?") }]),
  );

/** What a program that was written against `before` would miss in `after`. Additions are not reported. */
export function breakingChanges(before: Shapes, after: Shapes): string[] {
  const compared = new Map<string, Changes>();

  function compareShapes(old: string, now: string, isArgument: boolean): Changes {
    const isInput = isArgument && !(HANDED_OUT in shapeOf(before, old));
    const pair = `${old} ${now} ${isInput}`;
    if (compared.has(pair)) return compared.get(pair);
    // A shape that contains itself is taken to be unchanged there, and is reported where it was first reached.
    compared.set(pair, new Map());

    const changes: Changes = new Map();
    const [oldMembers, newMembers] = [membersOf(shapeOf(before, old)), membersOf(shapeOf(after, now))];
    for (const name of new Set([...oldMembers.keys(), ...newMembers.keys()])) {
      const [was, is] = [oldMembers.get(name), newMembers.get(name)];
      const isSupplied = isInput !== /^\(.+\)$/.test(name);
      const report = (text: string, id = `${now} ${name}${text}`) => {
        const path = `${/^[([<]/.test(name) ? "" : "."}${name}${text}`;
        if (!changes.has(id) || path.length < changes.get(id).length) changes.set(id, path);
      };
      if (!is) report(" is gone");
      else if (isSupplied && !is.isOptional && (was?.isOptional ?? true)) report(" is newly required");
      else if (!was) continue;
      else if (!isSupplied && is.isOptional && !was.isOptional) report(" may now be absent");
      else
        for (const [id, text] of compareTypes(was.type, is.type, isSupplied)) report(text, id || undefined);
    }
    compared.set(pair, changes);
    return changes;
  }

  /** A change has an empty key if it is in the type itself, and not in one of its shapes. */
  function compareTypes(old: Type, now: Type, isInput: boolean): [string, string][] {
    const [was, is] = [alternativesOf(old), alternativesOf(now)];
    if (isInput ? is.includes("unknown") : was.includes("unknown")) return [];
    const nulls = ["null", "undefined"].filter(
      (each) => !isInput && is.includes(each) && !was.includes(each),
    );
    const lost = was.flatMap((each): [string, string][] => {
      if (!isShape(each)) {
        const isKept = is.includes(each) || (each.startsWith("=") && is.includes("string"));
        const isNarrowedResult = !isInput && ["null", "undefined", "void"].includes(each);
        return isKept || isNarrowedResult
          ? []
          : [["", ` can no longer be ${each.replace(/^=(.*)/, '"$1"')}`]];
      }
      // In a union, or among overloads, the closest shape is taken to be the same one.
      const candidates = is.filter(isShape).map((other) => compareShapes(each, other, isInput));
      const [closest] = candidates.sort((a, b) => a.size - b.size);
      return closest ? [...closest] : [["", ` is now ${now || "never"}`]];
    });
    return [...lost, ...nulls.map((each): [string, string] => ["", ` may now be ${each}`])];
  }

  const paths = [...compareShapes("#0", "#0", false).values()];
  return [...new Set(paths.map((path) => path.replace(/^\./, "")))].sort();
}
