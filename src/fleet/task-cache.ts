import { chooseAgent } from "../agent/spec.js";
import { shareOf } from "../dispatch/admission.js";
import { ProviderWatch } from "../dispatch/provider-watch.js";
import { type TeamJob, TeamRunner } from "../dispatch/team-runner.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Runtime } from "../rollout/runtime.js";
import { restoreTask, type StoredTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import type { QueuedRun } from "./feed.js";
import type { Place } from "./layout.js";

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
  warmers: Map<number, ReturnType<TeamRunner["warmer"]>>;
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

  async prepare(run: QueuedRun, { task: stored, variant, groupStart: position }: Place): Promise<Prepared> {
    const { engine } = this.runtime;
    const key = `${run.owner} ${stored.id}`;
    const loaded = this.#loaded.get(key) ?? this.#load(run, stored);
    this.#loaded.set(key, loaded);
    clearTimeout(loaded.expiry);
    loaded.users++;
    const letGo = (afterMs: number) => {
      if (--loaded.users > 0) return;
      const forget = () => {
        for (const warmer of loaded.warmers.values()) warmer[Symbol.dispose]();
        this.#loaded.delete(key);
      };
      loaded.expiry = setTimeout(forget, afterMs).unref();
    };
    try {
      const compiled = await loaded.compiled;
      const group = {
        ...compiled,
        variant,
        agent: chooseAgent(run.spec.agent, compiled, variant, engine.host.env),
      };
      // Containers are started ahead of time from a group's second team on.
      loaded.warmers.get(position)?.start();
      if (!loaded.warmers.has(position)) {
        for (const warmer of loaded.warmers.values()) warmer[Symbol.dispose]();
        loaded.warmers = new Map([[position, loaded.runner.warmer(group)]]);
      }
      return {
        share: shareOf(compiled.task, engine.info),
        providers: this.#providersOf(run),
        play: (job) => loaded.runner.play(group, job),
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

  #load(run: QueuedRun, { kept }: StoredTask): Loaded {
    const restoring = restoreTask(this.runtime.store.trees, kept as NonNullable<typeof kept>);
    return {
      compiled: restoring.then((task) => ({ task, plan: this.runtime.compile(task) })),
      runner: new TeamRunner(this.runtime, run.id, run.spec, this.#providersOf(run), ENGINE_PATIENCE_MS),
      warmers: new Map(),
      users: 0,
    };
  }
}
