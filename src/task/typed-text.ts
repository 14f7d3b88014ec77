import type { z } from "zod";
import { explainIssue } from "../explain-issue.js";

// YAML reads an unquoted `3.10` as the number 3.1, and `02134` as 2134. Only the schema knows whether text was meant.

type Data = Record<string, unknown>;

/** A value that can be read either as YAML's number or boolean, or as the text that was typed. */
interface Ambiguous {
  path: string;
  parent: Data;
  key: string;
  value: unknown;
  typed: string;
}

/** These fields take both text and other values, so YAML's reading stands. */
const MIXED = /^grader\.args$|^environment\.services\..*\.healthcheck$/;

/** Copies `data`, so that no two fields share an aliased map, and lists its ambiguous values. */
function copied(data: object, asTyped: Data, path: string, found: Ambiguous[]): Data {
  const parent = (Array.isArray(data) ? [...data] : { ...data }) as Data;
  for (const [key, value] of Object.entries(parent)) {
    const [here, typed] = [path ? `${path}.${key}` : key, asTyped[key]];
    if (typeof typed === "string") {
      if (typed !== value && !MIXED.test(here)) found.push({ path: here, parent, key, value, typed });
    } else if (value && typeof value === "object" && here !== "grader.args")
      parent[key] = copied(value, typed as Data, here, found);
  }
  return parent;
}

/** Parses YAML's data with a schema, and gives each field of text exactly what was typed for it. */
export function parseKeepingText<T extends z.ZodType>(
  schema: T,
  data: object,
  asTyped: object,
): z.ZodSafeParseResult<z.output<T>> {
  const ambiguous: Ambiguous[] = [];
  const copy = copied(data, asTyped as Data, "", ambiguous);
  const parse = () => schema.safeParse(copy, { error: explainIssue });
  /** The values at or below the fields that the schema complains of. */
  const refusedBy = ({ issues }: z.ZodError) => {
    const fields = new Set(issues.map(({ path }) => path.join(".")));
    return ambiguous.filter(({ path }) =>
      path.split(".").some((_, index, keys) => fields.has(keys.slice(0, index + 1).join("."))),
    );
  };

  // A field of text accepts a number too, so a value whose spelling would be lost is tried as text first.
  for (const { parent, key, value, typed } of ambiguous) if (String(value) !== typed) parent[key] = typed;
  const first = parse();
  if (first.success) return first;
  for (const { parent, key, value, typed } of refusedBy(first.error))
    if (parent[key] === typed) parent[key] = value;
    else if (typeof value === "boolean") parent[key] = typed;
  const second = parse();
  if (second.success) return second;
  // Neither reading fits, so the complaint is about YAML's own.
  for (const { parent, key, value } of refusedBy(second.error)) parent[key] = value;
  const third = parse();
  return third.success ? second : third;
}
