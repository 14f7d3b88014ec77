import { isMap } from "./is-map.js";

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

export function formatDollars(cost: number): string {
  return `$${cost >= 0.1 || cost === 0 ? cost.toFixed(2) : Number(cost.toPrecision(2)).toFixed(Math.min(1 - Math.floor(Math.log10(cost)), 10))}`;
}

/** A run's agent on one line: its model or name, followed by its other settings. */
export function describeAgent({ model, agent }: { model?: string; agent?: unknown }): string {
  const { model: _, preset, ...settings } = isMap(agent) ? agent : ({} as Record<string, unknown>);
  const shown = Object.entries(settings).map(([key, value]) => {
    const text = JSON.stringify(value);
    return `${key}=${text.length > 40 ? `${text.slice(0, 37)}...` : text}`;
  });
  const name = typeof agent === "string" && agent !== model ? agent : preset;
  return [name, model, ...shown].filter(Boolean).join(" ") || "(the task's own)";
}
