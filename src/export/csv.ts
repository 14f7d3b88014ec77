import { stringify } from "csv-stringify/sync";
import { outcomeOf } from "./outcome.js";
import type { Entry } from "./run-export.js";

export type Cell = string | number | boolean | null;

/** Excel holds 32,767 characters in a cell, and spills the rest into cells of their own, unguarded. */
const LONGEST = 32_000;
/** A formula, in full-width signs too; an error such as #N/A; or the mark itself, so that it can be taken off. */
const ACTIVE = /^[\t\r\n']|^[\s\p{C}]*[=+\-@#＝＋－＠]/u;
const VALUE_WORD =
  /^(e|t|z|[ap]m?|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)$/i;

/** Quotes do not stop a spreadsheet from reading 007, 1e5, 3/4, Mar 1 or TRUE as something other than text. */
function looksLikeValue(text: string): boolean {
  if (/^\s*(true|false)\s*$/i.test(text)) return true;
  if (!/\p{Nd}/u.test(text) || /^[[{]/.test(text)) return false;
  return (text.match(/\p{L}+/gu) ?? []).every((word) => VALUE_WORD.test(word));
}

function asText(given: string): string {
  const text = given.length > LONGEST ? `${given.slice(0, LONGEST)}[...]` : given;
  const marked = ACTIVE.test(text) || looksLikeValue(text) ? `'${text}` : text;
  return marked.replaceAll("\0", "\ufffd");
}

/** Text is always quoted, and marked where it needs to be. Numbers never are, and null is an empty cell. */
export function csvLine(cells: readonly Cell[]): string {
  return stringify([[...cells]], {
    quoted_string: true,
    record_delimiter: "windows",
    cast: { string: asText, boolean: (value) => (value ? "TRUE" : "FALSE") },
  });
}

function cellOf(value: unknown): Cell {
  if (value === undefined || value === null) return null;
  return typeof value === "object" ? JSON.stringify(value) : (value as Cell);
}

const field = (name: keyof Entry) => [name, (entry: Entry) => entry[name]];

const COLUMNS: Record<string, (entry: Entry) => unknown> = {
  ...Object.fromEntries(
    (["run", "id", "task", "taskId", "group", "status", "direction"] as const).map(field),
  ),
  ...Object.fromEntries((["score", "reward", "advantage"] as const).map(field)),
  ...Object.fromEntries((["isolation", "stopped", "tries", "seconds"] as const).map(field)),
  inputTokens: ({ usage }) => usage?.input,
  outputTokens: ({ usage }) => usage?.output,
  blame: ({ error }) => error?.blame,
  errorCode: ({ error }) => error?.code,
  error: ({ error }) => error?.message,
  feedback: ({ feedback }) => feedback,
  subscores: (entry) => outcomeOf(entry).subscores,
  model: ({ model }) => model,
  agent: ({ settings }) => settings,
  cost: ({ usage }) => usage?.cost,
  ...Object.fromEntries((["question", "answer", "target"] as const).map(field)),
};

/** The byte order mark tells Excel that the file is UTF-8. */
export function csvHeader(variantKeys: readonly string[]): string {
  const names = [...Object.keys(COLUMNS), ...variantKeys.map((key) => `variant.${key}`)];
  return stringify([names], { bom: true, record_delimiter: "windows", quoted_match: /[^\w.]/ });
}

export function csvRow(entry: Entry, variantKeys: readonly string[]): Record<string, Cell> {
  const variant = new Map(Object.entries(entry.variant ?? {}));
  return Object.fromEntries([
    ...Object.entries(COLUMNS).map(([name, read]) => [name, cellOf(read(entry))]),
    ...variantKeys.map((key) => [`variant.${key}`, cellOf(variant.get(key))]),
  ]);
}
