export function formatScore(score: number | null): string {
  if (score === null) return "-";
  return String(Number(Math.abs(score) >= 1e-4 ? score.toFixed(10) : score.toPrecision(6)));
}

export function indented(text: string): string {
  return text.trimEnd().replace(/^/gm, "  ");
}

/** The columns in `left` to the left, and the others to the right. */
export function table(rows: string[][], left = [0]): string {
  const width = (column: number) => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = rows[0]?.map((_, column) => width(column)) ?? [];
  const pad = (cell: string, column: number) =>
    cell[left.includes(column) ? "padEnd" : "padStart"](widths[column] ?? 0);
  return rows.map((row) => row.map(pad).join("  ").trimEnd()).join("\n");
}
