import type { z } from "zod";
import { ProctorError } from "./errors.js";

const KINDS: Record<string, string> = {
  string: "text",
  number: "a number",
  int: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "a map",
  record: "a map",
};

function shown(value: unknown): string {
  if (Array.isArray(value)) return "a list";
  if (typeof value === "object" && value !== null) return "a map";
  return typeof value === "string" ? JSON.stringify(value.slice(0, 60)) : String(value);
}

/** Words a schema's complaint to follow the field's name, as in "grader.timeout must be a number". */
export function explainIssue(issue: z.core.$ZodRawIssue): string | undefined {
  switch (issue.code) {
    case "invalid_type":
      if (issue.input === undefined) return "is required";
      return `must be ${KINDS[issue.expected] ?? issue.expected}, not ${shown(issue.input)}`;
    case "invalid_value":
      return `must be ${issue.values.join(" or ")}, not ${shown(issue.input)}`;
    case "too_small":
      if (issue.origin !== "number") return issue.minimum === 1 ? "must not be empty" : undefined;
      return `must be ${issue.inclusive ? "at least" : "more than"} ${issue.minimum}, not ${issue.input}`;
    case "too_big":
      return issue.origin === "number"
        ? `must be at most ${issue.maximum}, not ${issue.input}`
        : `must have a length of at most ${issue.maximum}`;
    case "invalid_key":
      return "is not a valid name";
    case "unrecognized_keys":
      return `has no field ${issue.keys.map(shown).join(" or ")}`;
    default:
      return undefined;
  }
}

/** `["grader", "private", 0]` gives `grader.private[0]`. */
export function fieldName(path: readonly PropertyKey[]): string {
  return path
    .map((key, index) => (typeof key === "number" ? `[${key}]` : `${index ? "." : ""}${String(key)}`))
    .join("");
}

export function badInput({ issues }: z.ZodError): ProctorError {
  const problems = issues
    .slice(0, 10)
    .map(({ path, message }) => `${fieldName(path) || "The request"} ${message}.`);
  return new ProctorError("bad_request", problems.join(" "));
}

/** Checks a caller's arguments, and throws an error that names each wrong field. */
export function parseInput<T extends z.ZodType>(schema: T, input: unknown): z.output<T> {
  // Parsing is slower with words for the errors, so those are had only when needed.
  const parsed = schema.safeParse(input);
  if (parsed.success) return parsed.data;
  throw badInput(schema.safeParse(input, { error: explainIssue }).error ?? parsed.error);
}
