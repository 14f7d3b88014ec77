import type { RunState } from "../dispatch/run-state.js";
import type { Summary, Tally } from "../dispatch/summary.js";
import { describeAgent, formatDollars, formatFigure, formatScore, table } from "../format.js";
import type { Variant } from "../variants.js";
import type { RolloutNotes } from "./rollout-notes.js";

export const SHOWN_TASKS = 30;

function unscored({ failures, cancelled, blocked, unfinished }: Tally): string {
  const counts = Object.entries({ ...failures, blocked, cancelled, unfinished }).filter(
    ([, count]) => count > 0,
  );
  return counts.map(([blame, count]) => `${count} ${blame}`).join(", ") || "0";
}

/** Says how the agent's own failures entered the table, because the mean is then not that of the scores. */
function describeCounting({ agentFailures, failures, scored, counted, tasks }: Summary): string[] {
  if (failures.agent === 0) return [];
  if (agentFailures === "exclude")
    return ["The agent's own failures are left out of the mean and of pass@k."];
  const values = [...new Set(tasks.flatMap(({ failureScore }) => failureScore ?? []))];
  const value = values.length === 1 ? formatScore(values[0] ?? null) : "their group's failure score";
  const missing = failures.agent - (counted - scored);
  const sentences = [
    "The agent's own failures count as not passed.",
    values.length > 0 && `In the mean they count as ${value} (grader.failure_score).`,
    missing > 0 &&
      `The mean leaves out ${missing} of them, because lower is better and the task has no score to use. Set grader.failure_score.`,
  ];
  return [sentences.filter(Boolean).join(" ")];
}

const labelOf = (name: string, variant: Variant = {}) =>
  [
    name,
    ...Object.entries(variant).map(
      ([key, value]) => `${key}=${JSON.stringify(value).replace(/^"|"$/g, "").slice(0, 40)}`,
    ),
  ].join(" ");

function describeScores(summary: Summary): string {
  const { tasks, groups = tasks.length, variants = [] } = summary;
  const largestK =
    Object.keys(
      (1 in summary.passAtK ? summary : tasks.find(({ passAtK }) => 1 in passAtK))?.passAtK ?? {},
    ).at(-1) ?? "1";
  const ks = [...new Set(["1", largestK])];
  const spending =
    summary.tokens > 0 && variants.length > 0
      ? ["Tokens", ...(summary.cost === undefined ? [] : ["Cost"])]
      : [];
  const rowOf = (label: string, tally: Tally) => [
    label,
    `${tally.scored}/${tally.rollouts}`,
    formatFigure(tally.mean),
    formatFigure(tally.standardError, 3),
    ...[tally.min, tally.max].map(formatScore),
    ...ks.map((k) => formatFigure(tally.passAtK[k], 3)),
    unscored(tally),
    ...[tally.tokens.toLocaleString("en"), tally.cost === undefined ? "-" : formatDollars(tally.cost)].slice(
      0,
      spending.length,
    ),
  ];
  const shown = groups > SHOWN_TASKS ? tasks.slice(0, SHOWN_TASKS / 3) : tasks;
  return table([
    ["Task", "Scored", "Mean", "SE", "Min", "Max", ...ks.map((k) => `pass@${k}`), "No score", ...spending],
    ...shown.map((tally) => rowOf(labelOf(tally.task, tally.variant), tally)),
    ...(groups > shown.length ? [[`(${(groups - shown.length).toLocaleString("en")} more)`]] : []),
    ...(groups > variants.length
      ? variants.map((tally) => rowOf(labelOf("Total", tally.variant), tally))
      : []),
    rowOf("Total", summary),
  ]);
}

function describeRegrade({ id, regrade }: RunState): string[] {
  if (!regrade) return [];
  const { of, leftOut, leftOutTasks } = regrade;
  const missing =
    leftOut > 0
      ? ` ${leftOut} of its rollouts were not regraded, because their tasks or rows are not among the current ones: ${leftOutTasks.join(", ")}.`
      : "";
  return [
    `This is a regrade of ${of}, whose usage it repeats.${missing} \`proctor compare ${of} ${id}\` shows what changed.`,
  ];
}

/** What the user can do next about the rollouts that have no score. */
function adviceFor({ id, status, regrade, summary: { failures } }: RunState): string {
  if (status !== "finished") return ` \`proctor resume ${id}\` finishes it.`;
  if (failures.grader > 0)
    return ` After you have fixed the grader, \`proctor regrade ${id}\` grades the same work again.`;
  return failures.infrastructure > 0 && !regrade
    ? ` \`proctor resume ${id} --retry-failed\` plays the failed rollouts again.`
    : "";
}

export function describeRun(run: RunState, notes: RolloutNotes): string {
  const { id, model, paused, summary } = run;
  const cost = summary.cost === undefined ? "" : `, which cost ${formatDollars(summary.cost)}`;
  const spent = summary.tokens > 0 ? ` It used ${summary.tokens.toLocaleString("en")} tokens${cost}.` : "";
  return [
    ...notes.paragraphs(),
    describeScores(summary),
    ...describeCounting(summary),
    ...describeRegrade(run),
    ...(model ? [`Agent: ${describeAgent(run)}`] : []),
    ...(paused ? [`The run is paused. ${paused.message}`] : []),
    `Stored as ${id}.${spent}${adviceFor(run)}`,
  ].join("\n\n");
}
