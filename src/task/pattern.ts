import { RE2JS } from "re2js";
import { z } from "zod";
import { messageOf } from "../errors.js";

// Patterns run in the control plane on text that an agent wrote. RE2 takes linear time, whatever the pattern.

const REMEMBERED = 256;
const compiled = new Map<string, RE2JS>();

function compile(pattern: string): RE2JS {
  const found = compiled.get(pattern) ?? RE2JS.compile(pattern, RE2JS.MULTILINE);
  if (compiled.size >= REMEMBERED) compiled.clear();
  compiled.set(pattern, found);
  return found;
}

export const Pattern = z
  .string()
  .min(1)
  .max(1000)
  .superRefine((pattern, context) => {
    try {
      compile(pattern);
    } catch (error) {
      context.addIssue({
        code: "custom",
        message: `is not a regular expression in RE2's syntax: ${messageOf(error)}`,
      });
    }
  });

/** The last match of a pattern: its first group that matched, or else all of it. */
export function extract(text: string, pattern: string): string | undefined {
  const matcher = compile(pattern).matcher(text);
  let last: string | undefined;
  while (matcher.find()) {
    if (matcher.group(0) === "") continue;
    const groups = Array.from({ length: matcher.groupCount() }, (_, index) => matcher.group(index + 1));
    last = groups.find((group) => group !== null) ?? matcher.group(0) ?? undefined;
  }
  return last?.trim();
}
