import { stripVTControlCharacters } from "node:util";
import type { Grade } from "../store/records.js";

/** Agents' and graders' text stays text: it cannot move the cursor or retitle the terminal. */
export function printable(text: string): string {
  return stripVTControlCharacters(text).replace(/[^\P{Cc}\n\t]/gu, "");
}

/** A result, on stdout. */
export function print(text: string): void {
  process.stdout.write(`${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`);
}

/** Progress, warnings and errors go to stderr, so that stdout holds only the result. */
export function note(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

export function formatScore(score: number | null): string {
  if (score === null) return "-";
  return String(Number(Math.abs(score) >= 1e-4 ? score.toFixed(10) : score.toPrecision(6)));
}

export function indented(text: string): string {
  return text.trimEnd().replace(/^/gm, "  ");
}

/** A grade for the task's author, who may see the grader's output. */
export function describeGrade(
  title: string,
  { score, error, feedback, subscores, ignored, log }: Grade,
): string {
  const details = [
    error?.message,
    feedback,
    ...(subscores ?? []).map(({ name, value }) => `${name}: ${formatScore(value)}`),
    ignored && `Not graded (protected, or a link that leads out): ${ignored.join(", ")}`,
    error && log && `The grader printed:\n${indented(log.trimEnd().split("\n").slice(-40).join("\n"))}`,
  ];
  const headline = `${title}: ${error ? `no score (blame: ${error.blame})` : formatScore(score)}`;
  return [headline, ...details.flatMap((detail) => (detail ? [indented(detail)] : []))].join("\n");
}

/** The first column to the left, the others to the right. */
export function table(rows: string[][]): string {
  const width = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = rows[0]?.map((_, column) => width(column)) ?? [];
  const pad = (cell: string, column: number) =>
    cell[column === 0 ? "padEnd" : "padStart"](widths[column] ?? 0);
  return rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}
