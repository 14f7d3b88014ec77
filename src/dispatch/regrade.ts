import type { z } from "zod";
import { ProctorError } from "../errors.js";
import type { Rollout } from "../store/records.js";
import type { RunRecord } from "../store/runs.js";
import type { Store } from "../store/store.js";
import { rowName, someRows } from "../task/rows/choose-row.js";
import { RowReader } from "../task/rows/stored-rows.js";
import { restoreTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import { type RegradeInfo, RunSettings, type RunSpec, type Watch } from "./run-spec.js";

export const RegradeSettings = RunSettings.pick({ id: true, concurrency: true, agentFailures: true });

export interface RegradeOptions extends z.input<typeof RegradeSettings>, Watch {
  /** The tasks as they are now, which are matched with the run's by name. The default is the tasks that the run stored. */
  tasks?: readonly Task[];
  /** @internal */
  token?: string;
}

const SHOWN_TASKS = 10;

export async function storedTasksOf({ trees }: Store, { id, spec }: RunRecord<RunSpec>): Promise<Task[]> {
  const tasks: Task[] = [];
  for (const { name, kept, rows, origin } of spec.tasks) {
    if (!kept)
      throw new ProctorError(
        "bad_request",
        `The run ${id} did not store the task ${name}. Name its folder after the run's id.`,
      );
    tasks.push({ ...(await restoreTask(trees, kept)), origin, rows: rows && new RowReader(trees, rows) });
  }
  return tasks;
}

/** Pairs the rollouts of a regrade with those of the run that it grades again, by the names of their tasks. */
export class Pairing {
  private constructor(
    private readonly source: RunRecord<RunSpec>,
    /** The ids of the earlier rollouts, by task and in order. */
    private readonly ids: ReadonlyMap<string, string[]>,
  ) {}

  static async of({ backlog }: Store, source: RunRecord<RunSpec>): Promise<Pairing> {
    const ids = new Map<string, string[]>();
    for await (const page of backlog.briefs(source.id))
      for (const { id, task } of page) if (!ids.get(task)?.push(id)) ids.set(task, [id]);
    return new Pairing(source, ids);
  }

  /** Those of some tasks and of their rows that the earlier run played, with teams of the size that they had then. */
  async playedAmong(tasks: readonly Task[]): Promise<Task[]> {
    const earlier = new Map<string, (number | undefined)[]>();
    for (const { name, kept } of this.source.spec.tasks)
      earlier.set(name, [...(earlier.get(name) ?? []), kept?.rest.config.agents.count]);
    const played: Task[] = [];
    for (const task of tasks) {
      const rows = task.rows && someRows(task.rows, ({ id }) => this.ids.has(rowName(task.name, id)));
      if (
        rows ? !(await hasAny(rows.read())) : !this.ids.has(task.name) || earlier.get(task.name)?.length === 0
      )
        continue;
      const count = earlier.get(task.name)?.shift() ?? task.config.agents.count;
      played.push({ ...task, rows, config: { ...task.config, agents: { ...task.config.agents, count } } });
    }
    if (played.length > 0) return played;
    const [given, wanted] = [tasks.map(({ name }) => name), [...this.ids.keys()]].map((names) =>
      names.slice(0, 3).join(", "),
    );
    throw new ProctorError(
      "bad_request",
      `The run ${this.source.id} played none of these tasks. Tasks are matched by name: it has ${wanted}, and these are ${given}.`,
    );
  }

  /** Gives each new rollout the one that it regrades. */
  *link(rollouts: Iterable<Rollout>): Generator<Rollout> {
    const taken = new Map<string, number>();
    for (const rollout of rollouts) {
      const index = taken.get(rollout.task) ?? 0;
      taken.set(rollout.task, index + 1);
      const regradeOf = this.ids.get(rollout.task)?.[index];
      if (!regradeOf)
        throw new ProctorError(
          "bad_request",
          `The task ${rollout.task} is named more often, or has more agents, than in the run ${this.source.id}.`,
        );
      yield { ...rollout, regradeOf };
    }
  }

  /** Says which of the earlier rollouts have no new one. */
  infoFor(rollouts: Iterable<Rollout>): RegradeInfo {
    const left = new Map([...this.ids].map(([task, ids]) => [task, ids.length]));
    for (const { task } of rollouts) left.set(task, (left.get(task) ?? 0) - 1);
    const missing = [...left].filter(([, count]) => count > 0);
    return {
      of: this.source.id,
      leftOut: missing.reduce((sum, [, count]) => sum + count, 0),
      leftOutTasks: missing.slice(0, SHOWN_TASKS).map(([task]) => task),
    };
  }
}

async function hasAny(batches: AsyncIterable<unknown[]>): Promise<boolean> {
  for await (const batch of batches) if (batch.length > 0) return true;
  return false;
}
