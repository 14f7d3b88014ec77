import { z } from "zod";
import { duration, filled, insidePath, numeric, ShellLine } from "./fields.js";
import { Pattern } from "./pattern.js";
import { Placeholder } from "./rows/template.js";

/** A field of a row may stand for a whole list. */
const listOf = <T extends z.ZodType>(schema: T) =>
  z.preprocess((value) => (Placeholder.safeParse(value).success ? [value] : value), schema);
const texts = listOf(z.array(filled).min(1));
const criterion = z.union(
  [filled, z.tuple([filled, numeric(z.number())])],
  "must be a requirement, or a list of a requirement and its weight",
);

/** A number cannot hold so many digits, so it is kept as text. */
export const LONG_INTEGER = /^-?\d{16,10000}$/;
const ABOUT_NUMBERS =
  'must be a number with no separator or unit, such as 1000, or a field of the rows in quotes, as in "{{answer}}"';

/** Each kind of check, with the options that it takes besides `name` and `weight`. */
export const CHECK_OPTIONS = {
  bash: ["cwd", "timeout"],
  exact_match: ["file", "extract", "normalize"],
  contains: ["file", "extract", "case_sensitive"],
  contains_any: ["file", "extract", "case_sensitive"],
  contains_all: ["file", "extract", "case_sensitive"],
  numeric_match: ["file", "extract", "tolerance"],
  f1: ["file", "extract"],
  judge: ["file", "extract", "model", "question"],
  any: [],
  all: [],
} satisfies Record<string, string[]>;

export type CheckKind = keyof typeof CHECK_OPTIONS;
const KINDS = Object.keys(CHECK_OPTIONS) as CheckKind[];

const Leaf = z
  .strictObject({
    bash: ShellLine,
    exact_match: filled,
    contains: filled,
    contains_any: texts,
    contains_all: texts,
    numeric_match: z.union(
      [z.string().regex(LONG_INTEGER, ABOUT_NUMBERS), numeric(z.number()), Placeholder],
      ABOUT_NUMBERS,
    ),
    extract: Pattern,
    f1: filled,
    judge: listOf(
      z
        .array(criterion)
        .min(1)
        .max(100)
        .refine((list) => list.some((each) => each[1] !== 0), "must have a weight that is not 0"),
    ),
    name: filled,
    weight: numeric(z.number()),
    file: insidePath,
    cwd: insidePath,
    timeout: duration(),
    normalize: z.boolean(),
    case_sensitive: z.boolean(),
    tolerance: numeric(z.number().min(0)),
    model: filled,
    question: filled,
  })
  .partial();

/** An entry of `grader.checks`. A misspelt key would change a score, so here it is an error and no warning. */
export interface Check extends z.output<typeof Leaf> {
  any?: Check[];
  all?: Check[];
}

const group = z.lazy(() => z.array(Check).min(1)).optional();

export const Check: z.ZodType<Check> = Leaf.extend({ any: group, all: group }).superRefine(
  (check, context) => {
    const [kind, ...others] = KINDS.filter((kind) => kind in check);
    if (!kind || others.length > 0) {
      context.addIssue({ code: "custom", message: `must have exactly one of ${KINDS.join(", ")}` });
      return;
    }
    const allowed: string[] = [kind, "name", "weight", ...CHECK_OPTIONS[kind]];
    for (const key of Object.keys(check).filter((key) => !allowed.includes(key))) {
      context.addIssue({ code: "custom", path: [key], message: `is no option of ${kind}` });
    }
  },
);

export function kindOf(check: Check): CheckKind {
  return KINDS.find((kind) => kind in check) as CheckKind;
}

/** The checks that are not groups of others. */
export function leavesOf(checks: readonly Check[]): Check[] {
  return checks.flatMap((check) =>
    check.any || check.all ? leavesOf(check.any ?? check.all ?? []) : [check],
  );
}

/** Whether checks look at nothing but the answer, and so need no container. */
export const readOnlyAnswer = (checks: readonly Check[]): boolean =>
  leavesOf(checks).every(({ bash, file }) => !bash && !file);

/** What the comparisons among some checks expect, for a person to read. */
export function targetOf(checks: readonly Check[]): string | undefined {
  const wanted = leavesOf(checks).filter(({ weight = 1, bash, judge }) => weight > 0 && !bash && !judge);
  return (
    wanted.map((check) => [check[kindOf(check)]].flat().join(check.contains_any ? " | " : ", ")).join("; ") ||
    undefined
  );
}
