import type { RunResult } from "../dispatch/dispatcher.js";
import type { Summary, Tally } from "../dispatch/summary.js";
import { formatDollars, formatScore, table } from "../format.js";
import type { Rollout, StopReason } from "../store/records.js";
import { describeGrade } from "./output.js";

const STOPS: Record<StopReason, string> = {
  attempt_cap: "was stopped by the attempt cap",
  target_score: "was stopped by the target score",
  time_limit: "ran out of time (agents.timeout)",
  step_limit: "ran out of steps",
  token_limit: "ran out of tokens",
  context_limit: "filled its model's context",
  refusal: "was refused by its model or by the provider's content policy",
};

function unscored({ failures, cancelled, blocked, unfinished }: Tally): string {
  const counts = Object.entries({ ...failures, blocked, cancelled, unfinished }).filter(
    ([, count]) => count > 0,
  );
  return counts.map(([blame, count]) => `${count} ${blame}`).join(", ") || "0";
}

/** Each distinct failure once, including a solution that failed and was still graded. */
function describeFailures(rollouts: Rollout[]): string[] {
  const failed = rollouts.filter(
    ({ status, warning }) => status === "failed" || status === "blocked" || warning?.startsWith("solution/"),
  );
  const distinct = new Map(
    failed.map((rollout) => [`${rollout.taskId} ${rollout.error?.message} ${rollout.warning}`, rollout]),
  );
  return [...distinct.values()].slice(0, 10).map((rollout) => describeGrade(rollout.task, rollout));
}

function describeWarnings(rollouts: Rollout[]): string[] {
  const lines = rollouts.flatMap(({ warning }) =>
    warning && !warning.startsWith("solution/") ? warning.split("\n") : [],
  );
  return [...new Set(lines)].slice(0, 10).map((line) => `Warning: ${line}`);
}

/** An agent that failed is still graded, which must not hide that it failed. */
function describeAgents(rollouts: Rollout[]): string[] {
  const statuses = rollouts.flatMap(({ agent, stopped }) =>
    agent?.exitCode && !stopped ? [agent.exitCode] : [],
  );
  const counts = Object.entries(STOPS).map(
    ([reason, words]) => [words, rollouts.filter(({ stopped }) => stopped === reason).length] as const,
  );
  return [
    ...counts,
    [`ended with status ${[...new Set(statuses)].join(", ")}`, statuses.length] as const,
  ].flatMap(([words, count]) =>
    count > 0 ? [`The agent ${words} in ${count} of ${rollouts.length} rollouts.`] : [],
  );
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

/** Says which tasks could not be sealed, once for each reason. */
function describeUnsealed(rollouts: Rollout[]): string[] {
  const tasksOf = new Map<string, Set<string>>();
  for (const { unsealed, task } of rollouts)
    if (unsealed) tasksOf.set(unsealed, (tasksOf.get(unsealed) ?? new Set<string>()).add(task));
  return [...tasksOf].slice(0, 10).map(([reason, tasks]) => {
    const more = tasks.size > 3 ? ` and ${tasks.size - 3} more` : "";
    return `Not fully sealed: ${[...tasks].slice(0, 3).join(", ")}${more}. ${reason}`;
  });
}

const rounded = (value: number | null | undefined) =>
  value == null ? "-" : String(Number(value.toPrecision(3)));

export function describeRun({ id, status, paused, rollouts, summary }: RunResult): string {
  const largestK =
    Object.keys(summary.tasks.find(({ passAtK }) => 1 in passAtK)?.passAtK ?? {}).at(-1) ?? "1";
  const ks = [...new Set(["1", largestK])];
  const rows = summary.tasks.map((tally) => [
    [
      tally.task,
      ...Object.entries(tally.variant ?? {}).map(
        ([key, value]) => `${key}=${JSON.stringify(value).replace(/^"|"$/g, "").slice(0, 40)}`,
      ),
    ].join(" "),
    `${tally.scored}/${tally.rollouts}`,
    formatScore(tally.mean),
    rounded(tally.standardError),
    ...[tally.min, tally.max].map(formatScore),
    ...ks.map((k) => rounded(tally.passAtK[k])),
    unscored(tally),
  ]);
  const scores = table([
    ["Task", "Scored", "Mean", "SE", "Min", "Max", ...ks.map((k) => `pass@${k}`), "No score"],
    ...rows,
  ]);
  const cost = summary.cost === undefined ? "" : `, which cost ${formatDollars(summary.cost)}`;
  const spent = summary.tokens > 0 ? ` It used ${summary.tokens.toLocaleString("en")} tokens${cost}.` : "";
  const rest = status === "finished" ? "" : ` \`proctor resume ${id}\` finishes it.`;
  return [
    ...describeFailures(rollouts),
    ...describeWarnings(rollouts),
    ...describeAgents(rollouts),
    ...describeUnsealed(rollouts),
    scores,
    ...describeCounting(summary),
    ...(paused ? [`The run is paused. ${paused.message}`] : []),
    `Stored as ${id}.${spent}${rest}`,
  ].join("\n\n");
}
