import { countRollouts, type RunResult } from "../dispatch/run.js";
import type { Tally } from "../dispatch/summary.js";
import { formatScore, table } from "../format.js";
import type { Rollout } from "../store/records.js";
import { type CommonOptions, loadAllAndWarn, withProctor } from "./control-plane.js";
import { describeGrade, exitCodeOf, print, printJson } from "./output.js";
import { Progress } from "./progress.js";

interface Options extends CommonOptions {
  agent?: "oracle" | "none";
  agentCommand?: string;
  repeat?: number;
  concurrency?: number;
  id?: string;
  maxAttempts?: string;
  targetScore?: string;
  timeLimit?: string;
}

function unscored({ failures, cancelled }: Tally): string {
  const counts = Object.entries({ ...failures, cancelled }).filter(([, count]) => count > 0);
  return counts.map(([blame, count]) => `${count} ${blame}`).join(", ") || "0";
}

/** Each distinct failure once. */
function describeFailures(rollouts: Rollout[]): string[] {
  const failed = rollouts.filter(({ status }) => status === "failed");
  const distinct = new Map(failed.map((rollout) => [`${rollout.taskId} ${rollout.error?.message}`, rollout]));
  return [...distinct.values()].slice(0, 10).map((rollout) => describeGrade(rollout.task, rollout));
}

/** An agent that failed is still graded, which must not hide that it failed. */
function describeAgents(rollouts: Rollout[]): string[] {
  const late = rollouts.filter(({ agent }) => agent?.timedOut).length;
  const statuses = rollouts.flatMap(({ agent, stopped }) =>
    agent?.exitCode && !stopped ? [agent.exitCode] : [],
  );
  const of = (count: number) => `in ${count} of ${rollouts.length} rollouts`;
  const stops = { attempt_cap: "the attempt cap", target_score: "the target score" };
  return [
    ...Object.entries(stops).flatMap(([reason, words]) => {
      const count = rollouts.filter(({ stopped }) => stopped === reason).length;
      return count > 0 ? [`The agent was stopped by ${words} ${of(count)}.`] : [];
    }),
    ...(late > 0 ? [`The agent ran out of time (agents.timeout) ${of(late)}.`] : []),
    ...(statuses.length > 0
      ? [`The agent ended with status ${[...new Set(statuses)].join(", ")} ${of(statuses.length)}.`]
      : []),
  ];
}

function describeRun({ id, rollouts, summary }: RunResult): string {
  const rows = summary.tasks.map((tally) => [
    tally.task,
    `${tally.scored}/${tally.rollouts}`,
    ...[tally.mean, tally.min, tally.max].map(formatScore),
    unscored(tally),
  ]);
  const scores = table([["Task", "Scored", "Mean", "Min", "Max", "No score"], ...rows]);
  return [...describeFailures(rollouts), ...describeAgents(rollouts), scores, `Stored as ${id}.`].join(
    "\n\n",
  );
}

export async function run(locations: string[], options: Options): Promise<void> {
  const stops = {
    max_attempts: options.maxAttempts,
    target_score: options.targetScore,
    timeout: options.timeLimit,
  };
  const set = [
    ...(options.set ?? []),
    ...Object.entries(stops).flatMap(([key, value]) =>
      value === undefined ? [] : [`agents.${key}=${value}`],
    ),
  ];
  const tasks = await loadAllAndWarn(locations, { ...options, set });
  const { agentCommand: command, repeat = 1, concurrency, id } = options;
  const agent = command === undefined ? (options.agent ?? "oracle") : { command };

  const progress = new Progress(countRollouts(tasks, repeat));
  const onRollout = (rollout: Rollout) => progress.update(rollout);
  await withProctor(
    async (proctor, signal) => {
      const result = await proctor
        .run({ tasks, agent, repeat, concurrency, id, onRollout, signal })
        .finally(() => progress.stop());
      if (options.json) printJson(result);
      else print(describeRun(result));
      process.exitCode = exitCodeOf(result.rollouts);
    },
    (line) => progress.log(line),
  );
}
