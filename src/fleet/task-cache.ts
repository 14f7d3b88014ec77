import type { Place } from "../dispatch/layout.js";
import { ProviderWatch } from "../dispatch/provider-watch.js";
import { groupsOf, type RolloutGroup } from "../dispatch/run-spec.js";
import { type TeamJob, TeamRunner } from "../dispatch/team-runner.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Runtime } from "../rollout/runtime.js";
import { RowReader } from "../task/rows/stored-rows.js";
import { restoreTask, type StoredTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import type { QueuedRun } from "./feed.js";

/** The wait for a stopped engine is short, because another worker can play the rollout instead. */
const ENGINE_PATIENCE_MS = 3000;
/** How long a task stays in memory, and its next container ready, after its last team. */
const KEPT_MS = 5000;

/** A team that is ready to be played. Dispose of it afterwards. */
export interface Prepared extends Disposable {
  /** The fraction of the machine that each of its rollouts reserves. */
  share: number;
  providers?: ProviderWatch;
  play(job: TeamJob): Promise<void>;
}

/** Gets a worker's teams ready to be played. */
export interface TeamPreparer {
  isUp(): Promise<boolean>;
  prepare(run: QueuedRun, place: Place): Promise<Prepared>;
}

interface Loaded {
  compiled: Promise<{ task: Task; plan: SandboxTaskPlan }>;
  runner: TeamRunner;
  warmer: ReturnType<TeamRunner["warmer"]>;
  /** By the index of their variant. */
  groups: Map<number, RolloutGroup>;
  rows?: RowReader;
  users: number;
  expiry?: NodeJS.Timeout;
}

/** Loads tasks from the store, and keeps them in memory while this worker is playing their teams. */
export class TaskCache implements TeamPreparer {
  readonly #loaded = new Map<string, Loaded>();
  readonly #providers = new WeakMap<QueuedRun, ProviderWatch>();

  constructor(private readonly runtime: Runtime) {}

  isUp(): Promise<boolean> {
    return this.runtime.engine.answers();
  }

  async prepare(run: QueuedRun, { task: stored, variant, indexes }: Place): Promise<Prepared> {
    const { engine } = this.runtime;
    const key = `${run.owner} ${stored.id} ${stored.name} ${stored.rows ? indexes.task : ""}`;
    const loaded = this.#loaded.get(key) ?? this.#load(run, stored);
    this.#loaded.set(key, loaded);
    clearTimeout(loaded.expiry);
    loaded.users++;
    const letGo = (afterMs: number) => {
      if (--loaded.users > 0) return;
      const forget = () => {
        loaded.warmer[Symbol.dispose]();
        this.#loaded.delete(key);
      };
      loaded.expiry = setTimeout(forget, afterMs).unref();
    };
    try {
      const compiled = await loaded.compiled;
      const group =
        loaded.groups.get(indexes.variant) ??
        (groupsOf(
          [compiled],
          run.spec.agent,
          { ...run.spec, variants: [variant], repeat: 1 },
          engine.host.env,
        )[0] as RolloutGroup);
      loaded.groups.set(indexes.variant, group);
      loaded.warmer.note(group);
      const row = await loaded.rows?.at(indexes.row);
      return {
        share: loaded.runner.shareOf(group),
        providers: this.#providersOf(run),
        play: (job) => loaded.runner.play(group, { ...job, row }),
        [Symbol.dispose]: () => letGo(KEPT_MS),
      };
    } catch (error) {
      letGo(0);
      throw error;
    }
  }

  #providersOf(run: QueuedRun): ProviderWatch {
    const watch =
      this.#providers.get(run) ?? new ProviderWatch(run.id, this.runtime.store.trace, this.runtime.log);
    this.#providers.set(run, watch);
    return watch;
  }

  #load(run: QueuedRun, { kept, rows }: StoredTask): Loaded {
    const runner = new TeamRunner(this.runtime, run.id, run.spec, this.#providersOf(run), ENGINE_PATIENCE_MS);
    const restoring = restoreTask(this.runtime.store.trees, kept as NonNullable<typeof kept>);
    return {
      compiled: restoring.then((task) => ({ task, plan: this.runtime.compile(task) })),
      runner,
      warmer: runner.warmer(),
      groups: new Map(),
      rows: rows && new RowReader(this.runtime.store.trees, rows),
      users: 0,
    };
  }
}
