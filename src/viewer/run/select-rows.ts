import type { Row } from "../data/read-run.js";

export const SORTS = ["score", "seconds", "tokens"] as const;

/** As a URL has it. `sort` is one of `SORTS`, after a minus for the greatest first. */
export type Filter = Partial<
  Record<"outcome" | "name" | "passed" | "error" | "variant" | "from" | "below" | "q" | "sort", string>
>;

/** A null score is in no range, and what has no value is last in either order. */
export function selectRows(
  rows: readonly Row[],
  filter: Filter,
  variants: readonly string[],
  inTranscripts?: ReadonlySet<string>,
): Row[] {
  const { outcome, name, passed, error, variant, from, below, q = "", sort = "" } = filter;
  const words = q.toLowerCase().split(/\s+/).filter(Boolean);
  const hasWords = (row: Row) => {
    const text =
      `${row.id} ${row.task} ${row.variant} ${row.code ?? ""} ${row.note} ${row.question ?? ""} ${row.answer ?? ""} ${row.target ?? ""}`.toLowerCase();
    return words.every((word) => text.includes(word));
  };
  const selected = rows.filter(
    (row) =>
      (!outcome || row.outcome === outcome) &&
      (!name || row.task === name) &&
      (!passed || row.passed === (passed === "yes")) &&
      (!error || row.code === error) &&
      (!variant || row.variant === variants[Number(variant) - 1]) &&
      (!from || (row.score !== null && row.score >= Number(from))) &&
      (!below || (row.score !== null && row.score < Number(below))) &&
      (words.length === 0 || inTranscripts?.has(row.id) || hasWords(row)),
  );
  const field = SORTS.find((each) => each === sort.replace(/^-/, ""));
  if (!field) return selected;
  const sign = sort.startsWith("-") ? -1 : 1;
  return selected.sort(({ [field]: a }, { [field]: b }) =>
    a == null || b == null ? Number(a == null) - Number(b == null) : sign * (a - b),
  );
}
