import { type BuiltTask, buildTask } from "../session/built-task.js";
import { IDLE_MS } from "../sandbox/pool.js";
import { outgrowsWorktree, type Task } from "../task/task.js";
import type { Facilities } from "../rollout/runtime.js";
import { Team } from "../session/team.js";
import { openWorkplace, type Workplace } from "../session/session.js";
import { type Stay, worktreePlan } from "../rollout/worktree.js";

/** How long the engine is taken to have the images that it had. */
const BUILT_MS = 10_000;
/** Agents' containers that are kept ready for a task in demand. */
const WARM = 2;

interface Demand {
  building: Promise<BuiltTask>;
  builtAt: number;
  asked: number;
  isGraded: boolean;
  holds: Disposable[];
  expiry: NodeJS.Timeout;
}

/** The sandboxes that callers ask for. Once a task is asked for twice, its next containers are started ahead. */
export class TaskSandboxes {
  readonly #demands = new Map<string, Demand>();

  constructor(private readonly facilities: Facilities) {}

  async open(task: Task, reuse: boolean | undefined, stay: Stay & { id: string }): Promise<Workplace> {
    const { pool } = this.facilities;
    const isReused = (reuse ?? task.config.environment.reuse) && !outgrowsWorktree(task.config);
    const demand = this.#demandFor(task, isReused);
    try {
      const built = await demand.building;
      const workplace = await openWorkplace(
        this.facilities,
        new Team(built).join(stay.id),
        stay,
        demand.isGraded,
      );
      while (demand.asked > 1 && demand.holds.length < WARM)
        demand.holds.push(pool.hold(worktreePlan(built)));
      return workplace;
    } catch (error) {
      demand.builtAt = 0;
      throw error;
    }
  }

  /** Many sandboxes are never graded, so a task's graders are started ahead only once one has been. */
  noteGrading({ task, reuse }: BuiltTask): void {
    const demand = this.#demands.get(`${task.id} ${reuse}`);
    if (demand) demand.isGraded = true;
  }

  #demandFor(task: Task, reuse: boolean): Demand {
    const key = `${task.id} ${reuse}`;
    const build = () => ({ building: buildTask(this.facilities, task, { reuse }), builtAt: Date.now() });
    const end = () => {
      for (const hold of this.#demands.get(key)?.holds ?? []) hold[Symbol.dispose]();
      this.#demands.delete(key);
    };
    const demand = this.#demands.get(key) ?? {
      ...build(),
      asked: 0,
      isGraded: false,
      holds: [],
      expiry: setTimeout(end, IDLE_MS).unref(),
    };
    if (Date.now() - demand.builtAt > BUILT_MS) Object.assign(demand, build());
    this.#demands.set(key, demand);
    demand.asked++;
    demand.expiry.refresh();
    return demand;
  }
}
