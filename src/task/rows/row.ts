import { posix } from "node:path";
import { messageOf, ProctorError } from "../../errors.js";
import { isMap } from "../../is-map.js";
import { formatBytes, formatTreeLimits, LIMITS, nestsTooDeep } from "../../limits.js";
import { isInGitFolder } from "../../tree/scan-folder.js";
import { ancestorsOf, completed, fileOf, type Tree } from "../../tree/tree.js";
import { type Check, LONG_INTEGER } from "../check.js";
import type { TaskConfig } from "../config.js";
import { extract } from "../pattern.js";
import { asText, type Fields, fill, onlyFieldIn, valueAt } from "./template.js";

/** A row as it is stored. */
export interface RawRow {
  id: string;
  /** A JSON object. */
  json: string;
}

/** All of a task's rows, which are read as they are needed. */
export interface Rows {
  count: number;
  /** Gives them in order, a batch at a time. */
  read(): AsyncIterable<RawRow[]>;
}

/** What one row makes of its task. */
export interface Row extends RawRow {
  prompt: string;
  /** Text by path, to be laid over the seed. */
  files?: Record<string, string>;
  /** The task's checks, with the row's values. */
  checks?: Check[];
}

/** The parts of a task that rows fill in. */
export interface RowTemplate {
  prompt: string;
  config: TaskConfig;
}

const refuse = (problem: string) => new ProctorError("bad_task", problem);

const MAY_LOSE_DIGITS = /[:,[]\s*-?(?:\d+[.eE]|\d{16})/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** Parses a row. A number that would not be written back as it was, such as 3.10 or a long id, becomes its text. */
export function fieldsOf(json: string): Fields {
  if (json.length > LIMITS.row) throw refuse(`it is over the limit of ${formatBytes(LIMITS.row)}`);
  let fields: unknown;
  try {
    fields = JSON.parse(json);
  } catch (error) {
    throw refuse(`it is not valid JSON: ${messageOf(error)}. Each line must be one whole object`);
  }
  if (!isMap(fields))
    throw refuse("it is not a JSON object. Each line must be one, with no list around them");
  if (nestsTooDeep(fields)) throw refuse(`it nests more than ${LIMITS.nesting} deep`);
  if (!MAY_LOSE_DIGITS.test(json)) return fields;
  return JSON.parse(
    json.replace(STRING_OR_NUMBER, (token) =>
      token[0] === '"' || String(Number(token)) === token ? token : `"${token}"`,
    ),
  );
}

export function required(fields: Fields, name: string): unknown {
  const value = valueAt(fields, name);
  if (value !== undefined) return value;
  const names = Object.keys(fields).filter((each) => fields[each] !== null);
  throw refuse(
    `it has no field "${name}". It has ${
      names
        .slice(0, 20)
        .map((each) => JSON.stringify(each.slice(0, 50)))
        .join(", ") || "none"
    }`,
  );
}

/** A CSV cell holds a list or a map as JSON text. */
function structured(value: unknown): unknown {
  try {
    return typeof value === "string" && /^\s*[[{]/.test(value) ? JSON.parse(value) : value;
  } catch {
    return value;
  }
}

/** Checks a map of paths to text, and returns it as files. */
export function filesFrom(given: Record<string, unknown>): Tree {
  const files = Object.entries(given).map(([name, text]) => {
    const path = posix.normalize(name);
    if (
      /^(\/|\.$|\.\.(\/|$))|\/$|\0/.test(path) ||
      isInGitFolder(path) ||
      Buffer.byteLength(path) > LIMITS.pathBytes
    )
      throw refuse(
        `the path ${JSON.stringify(name.slice(0, 200))} is not that of a file inside the worktree`,
      );
    if (typeof text !== "string") throw refuse(`the content of ${JSON.stringify(name)} is not text`);
    return fileOf(path, text, text.startsWith("#!") ? 0o755 : 0o644);
  });
  if (files.length > LIMITS.submission.files)
    throw refuse(`the files are over the limit of ${formatTreeLimits(LIMITS.submission)}`);
  const folders = new Set(files.flatMap(({ path }) => ancestorsOf(path)));
  const both = files.find(({ path }) => folders.has(path));
  if (both) throw refuse(`${JSON.stringify(both.path)} is both a file and a folder`);
  return completed(files);
}

const PLAIN = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const GROUPED = /^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$/;

/** Reads an expected number strictly, because a wrong one would fail correct answers unnoticed. */
function numberFrom(value: unknown, name: string, hasDecimalCommas: boolean): number | string {
  const text = asText(value)
    .normalize("NFKC")
    .trim()
    .replace("−", "-")
    .replace(/(?<=\d) (?=\d{3}\b)/g, "");
  const shown = `its field "${name}" is ${JSON.stringify(text.length > 60 ? `${text.slice(0, 25)} ... ${text.slice(-25)}` : text)}`;
  if (hasDecimalCommas && /^[+-]?[1-9]\d{0,2}[.,]\d{3}$/.test(text))
    throw refuse(
      `${shown}, which in a file with semicolons may be thousands or a fraction. Write it without a separator, or with one more decimal`,
    );
  const plain = GROUPED.test(text) ? text.replaceAll(",", "") : PLAIN.exec(text.replace(",", "."))?.[0];
  if (plain && LONG_INTEGER.test(plain)) return plain;
  if (Number.isFinite(Number(plain))) return Number(plain);
  throw refuse(`${shown}, which is not a number. To use a part of a field, see rows.derive`);
}

function filledCheck(check: Check, fields: Fields, hasDecimalCommas: boolean): Check {
  const text = (template: string) =>
    fill(template, (name) => {
      const value = required(fields, name);
      // An empty text would be found in every answer.
      if (onlyFieldIn(template) && asText(value).trim() === "")
        throw refuse(`its field "${name}" is empty, and a check compares with it`);
      return value;
    });
  const oneText = (template: string, kind: string) => {
    const name = onlyFieldIn(template);
    const value = name && required(fields, name);
    // A list of texts is a choice of answers. As JSON, it would match none of them.
    if (Array.isArray(value) && value.length > 1 && value.every((item) => typeof item === "string"))
      throw refuse(
        `its field "${name}" is a list, and ${kind} takes one text. Use contains_any, or one item, as in {{${name}.0}}`,
      );
    return text(template);
  };
  const texts = (templates: string[]) =>
    templates.flatMap((template) => {
      const name = onlyFieldIn(template);
      const list = name && structured(required(fields, name));
      if (!Array.isArray(list)) return text(template);
      if (list.length === 0 || list.some((item) => asText(item).trim() === ""))
        throw refuse(`its field "${name}" is an empty list, or has an empty item`);
      return list.map(asText);
    });
  const result = { ...check };
  for (const key of ["exact_match", "contains", "f1"] as const)
    if (check[key]) result[key] = oneText(check[key], key);
  for (const key of ["contains_any", "contains_all"] as const)
    if (check[key]) result[key] = texts(check[key]);
  for (const key of ["any", "all"] as const)
    if (check[key]) result[key] = check[key].map((each) => filledCheck(each, fields, hasDecimalCommas));
  if (check.question) result.question = text(check.question);
  if (check.judge)
    result.judge = check.judge.flatMap<NonNullable<Check["judge"]>[number]>((each) =>
      typeof each === "string" ? texts([each]) : [[text(each[0]), each[1]]],
    );
  const number = typeof check.numeric_match === "string" && onlyFieldIn(check.numeric_match);
  if (number) result.numeric_match = numberFrom(required(fields, number), number, hasDecimalCommas);
  return result;
}

/** Fills a task in with one row. Its error is a clause about the row, such as `it has no field "answer"`. */
export function rowOf(
  { prompt: template, config }: RowTemplate,
  { id, json }: RawRow,
  fields = fieldsOf(json),
  hasDecimalCommas = false,
): Row {
  const { derive = {}, files: filesField } = config.rows ?? {};
  const derived: Fields = {};
  for (const [name, { from, extract: pattern }] of Object.entries(derive)) {
    derived[name] = extract(asText(required({ ...fields, ...derived }, from)), pattern);
    if (derived[name] === undefined)
      throw refuse(`its field "${from}" does not match the pattern of rows.derive.${name}`);
  }
  const all = { ...fields, ...derived };
  const prompt = fill(template, (name) => required(all, name));
  if (prompt.trim() === "") throw refuse("its prompt would be empty");
  const files = filesField && (structured(required(all, filesField)) || {});
  if (files && !isMap(files)) throw refuse(`its field "${filesField}" must be a map of paths to text`);
  // Parquet gives every row of a column of maps the keys of all of them, with null for those that it lacks.
  const own = isMap(files)
    ? Object.fromEntries(Object.entries(files).filter(([, text]) => text !== null))
    : undefined;
  if (own) filesFrom(own);
  const more = JSON.stringify(derived).slice(1);
  return {
    id,
    prompt,
    files: own as Row["files"],
    json: more === "}" ? json : `${json.slice(0, -1)},${more}`,
    checks: config.grader.checks?.map((check) => filledCheck(check, all, hasDecimalCommas)),
  };
}
