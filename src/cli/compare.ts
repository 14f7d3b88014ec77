import { type Comparison, compareRuns } from "../dispatch/compare.js";
import { formatFigure, table } from "../format.js";
import { print, printJson } from "./output.js";
import { withStore } from "./stored.js";

const SHOWN = 10;

const signed = (value: number) => (value > 0 ? "+" : "") + formatFigure(value);

function describeComparison({ a, b, difference, standardError, changedRows, tasks }: Comparison): string {
  const changed = tasks.filter((task) => task.difference !== 0);
  const higher = changed.filter((task) => task.difference > 0).length;
  const error = standardError === null ? "" : ` (standard error ${formatFigure(standardError, 3)})`;
  const rows = changed
    .slice(0, SHOWN)
    .map((task) => [task.task, formatFigure(task.a), formatFigure(task.b), signed(task.difference)]);
  return [
    `${b.run} less ${a.run}: ${signed(difference)}${error}, from ${formatFigure(a.mean)} to ${formatFigure(b.mean)}.`,
    `Paired tasks: ${tasks.length}. Higher: ${higher}. Lower: ${changed.length - higher}. Unchanged: ${tasks.length - changed.length}.`,
    ...[a, b].flatMap(({ run, unpaired }) =>
      unpaired > 0 ? `Left out of ${run}, for lack of a score in both runs: ${unpaired}.` : [],
    ),
    ...(changedRows > 0
      ? [`Warning: ${changedRows} of the paired rows are not the same in the two runs.`]
      : []),
    ...(rows.length > 0 ? ["", table([["Changed most", a.run, b.run, "Difference"], ...rows])] : []),
  ].join("\n");
}

export function compare(a: string, b: string, { json }: { json?: boolean }): Promise<void> {
  return withStore(async (store) => {
    const comparison = await compareRuns(store, a, b);
    if (json) printJson(comparison);
    else print(describeComparison(comparison));
  });
}
