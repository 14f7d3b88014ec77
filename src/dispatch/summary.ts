import { Blame } from "../errors.js";
import type { Rollout } from "../store/records.js";

export interface Tally {
  rollouts: number;
  scored: number;
  /** Over the rollouts that have a score. A failure is counted below, never as a zero. */
  mean: number | null;
  min: number | null;
  max: number | null;
  failures: Record<Blame, number>;
  cancelled: number;
}

export interface Summary extends Tally {
  tasks: (Tally & { task: string; taskId: string })[];
}

function tally(rollouts: readonly Rollout[]): Tally {
  const scores = rollouts.flatMap(({ score }) => (score === null ? [] : [score])).sort((a, b) => a - b);
  const failed = rollouts.filter(({ status }) => status !== "cancelled");
  const count = (blame: Blame) => [blame, failed.filter(({ error }) => error?.blame === blame).length];
  return {
    rollouts: rollouts.length,
    scored: scores.length,
    // A running mean: equal scores give exactly that score, and huge ones do not overflow.
    mean:
      scores.length === 0
        ? null
        : scores.reduce((mean, score, seen) => mean + (score / (seen + 1) - mean / (seen + 1))),
    min: scores.at(0) ?? null,
    max: scores.at(-1) ?? null,
    failures: Object.fromEntries(Blame.options.map(count)),
    cancelled: rollouts.length - failed.length,
  };
}

export function summarize(rollouts: readonly Rollout[]): Summary {
  const byTask = new Map<string, [Rollout, ...Rollout[]]>();
  for (const rollout of rollouts) {
    const group = byTask.get(rollout.taskId);
    if (group) group.push(rollout);
    else byTask.set(rollout.taskId, [rollout]);
  }
  const tasks = [...byTask].map(([taskId, group]) => ({ task: group[0].task, taskId, ...tally(group) }));
  return { ...tally(rollouts), tasks };
}
