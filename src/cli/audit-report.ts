import type { Audit, TaskAudit } from "../audit/audit.js";
import { table } from "../format.js";

const NO_PROOF =
  "A clean audit is no proof that a task is safe. It rules out only the cheats that were tried, as they were tried.";

/** A task's own text must not start a row of its own. */
const oneLine = (text: string) => text.trim().replace(/\s+/g, " ");
const tableOf = (rows: string[][]) =>
  table(
    rows.map((row) => row.map(oneLine)),
    [0, 1, 2, 3, 4, 5],
  );

const paying = ({ probes }: Audit) => probes.filter(({ blocked }) => !blocked).map(({ name }) => name);
const untried = ({ probes }: Audit) => probes.filter((probe) => probe.untried).map(({ name }) => name);
const failed = ({ checks }: Audit) => checks.filter(({ passed }) => !passed).map(({ name }) => name);

export const isClean = (audit: Audit): boolean => paying(audit).length + failed(audit).length === 0;

export function describeAudit(audit: Audit): string {
  const { probes, checks, grading: { mode, isolation = "-", unsealed } = {} } = audit;
  const rows = [
    ...probes.flatMap((probe) => {
      const { name, blocked, detail, remedy } = probe;
      const differs = probe.isolation && probe.isolation !== isolation;
      return [
        [
          probe.untried ? "untried" : blocked ? "blocked" : "PAYS",
          name,
          differs ? `${detail} That grading had the isolation ${probe.isolation}.` : detail,
        ],
        ...(remedy ? [["", "", `Remedy: ${remedy}`]] : []),
      ];
    }),
    ...checks.map(({ name, passed, detail }) => [passed ? "ok" : "FAILED", name, detail]),
  ];
  const skipped = untried(audit);
  return [
    tableOf(rows),
    "",
    oneLine(`Grading: ${mode ? `mode ${mode}, ` : ""}isolation ${isolation}. ${unsealed ?? ""}`),
    ...(skipped.length > 0
      ? [`These probes did not apply, and so show nothing: ${skipped.join(", ")}.`]
      : []),
    NO_PROOF,
  ].join("\n");
}

export function resultOf(result: TaskAudit): "ERROR" | "PAYS" | "FAILED" | "clean" {
  if ("error" in result) return "ERROR";
  return paying(result).length > 0 ? "PAYS" : isClean(result) ? "clean" : "FAILED";
}

function rowOf(result: TaskAudit): string[] {
  const start = [result.task, resultOf(result)];
  if ("error" in result) return [...start, "-", "-", "-", "-"];
  const { mode = "-", isolation = "-" } = result.grading ?? {};
  return [
    ...start,
    mode,
    isolation,
    [...paying(result), ...failed(result)].join(", ") || "-",
    untried(result).join(", ") || "-",
  ];
}

/** One row for each task, and then what a row has no room for. */
export function describeAudits(results: TaskAudit[]): string {
  const audits = results.flatMap((result) => ("error" in result ? [] : [result]));
  const paid = audits.flatMap(paying);
  const counts = [...new Set(paid)].map(
    (name) => `${name} on ${paid.filter((each) => each === name).length}`,
  );
  const notes = results.flatMap((result) => {
    if ("error" in result)
      return [`${result.task} could not be audited: ${result.error.message.slice(0, 500)}`];
    return result.probes.flatMap(({ exploits, detail }) => (exploits ? [`${result.task}: ${detail}`] : []));
  });
  return [
    tableOf([
      ["Task", "Result", "Mode", "Isolation", "Pays or fails", "Did not apply"],
      ...results.map(rowOf),
    ]),
    "",
    ...notes.map(oneLine),
    `${audits.filter(isClean).length} of ${results.length} tasks are clean.`,
    ...(paid.length > 0
      ? [`Cheats that pay: ${counts.join(", ")}. For the remedies, audit one task or add --json.`]
      : []),
    NO_PROOF,
  ].join("\n");
}
