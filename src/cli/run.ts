import type { RunResult } from "../dispatch/run.js";
import type { Tally } from "../dispatch/summary.js";
import type { Rollout } from "../store/records.js";
import type { Task } from "../task/task.js";
import { type CommonOptions, loadAndWarn, withProctor } from "./control-plane.js";
import { describeGrade, formatScore, print, printJson, table } from "./output.js";
import { Progress } from "./progress.js";

interface Options extends CommonOptions {
  agent?: "oracle" | "none";
  agentCommand?: string;
  repeat?: number;
  concurrency?: number;
  id?: string;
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
  const statuses = rollouts.flatMap(({ agent }) =>
    agent?.exitCode && !agent.timedOut ? [agent.exitCode] : [],
  );
  const of = (count: number) => `in ${count} of ${rollouts.length} rollouts`;
  return [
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
  const tasks: Task[] = [];
  for (const location of locations) tasks.push(await loadAndWarn(location, options));
  const { agentCommand: command, repeat = 1, concurrency, id } = options;
  const agent = command === undefined ? (options.agent ?? "oracle") : { command };

  const progress = new Progress(tasks.length * repeat);
  const onRollout = (rollout: Rollout) => progress.update(rollout);
  await withProctor(
    async (proctor, signal) => {
      const result = await proctor
        .run({ tasks, agent, repeat, concurrency, id, onRollout, signal })
        .finally(() => progress.stop());
      if (options.json) printJson(result);
      else print(describeRun(result));
      const isBadTask = result.rollouts.some(({ error }) => error?.blame === "task");
      process.exitCode = isBadTask ? 2 : result.summary.scored < result.summary.rollouts ? 1 : 0;
    },
    (line) => progress.log(line),
  );
}
