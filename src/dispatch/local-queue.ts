import type { Host } from "../engine/host.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import type { Facilities } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { RunRecord, Runs } from "../store/runs.js";
import { restoreTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import { ActiveRun, type Dispatching } from "./active-run.js";
import { Admission } from "./admission.js";
import { CANCELLED } from "./endings.js";
import type { Inputs, Supplied } from "./inputs.js";
import { type Cell, cellsOf, type RunSpec, type Watch } from "./run-spec.js";
import type { Queue, ResumeOptions } from "./queue.js";

/** The queue of one process, which plays its own runs on its own engine. */
export class LocalQueue implements Queue {
  readonly watchers = new Set<(rollout: Rollout) => void>();
  readonly env: NodeJS.ProcessEnv;
  readonly #admission = new Admission();
  readonly #inputs = new Map<string, Inputs>();
  readonly #active = new Map<string, ActiveRun>();
  /** When each run that could not go on may be tried again. */
  readonly #resting = new Map<string, number>();
  /** Those whose failure somebody will hear of. */
  readonly #awaited = new WeakSet<ActiveRun>();
  #isClosed = false;

  constructor(private readonly facilities: Facilities & { host: Host }) {
    this.env = facilities.host.env;
  }

  /** It throws in a process that has no engine. */
  #dispatching(): Dispatching {
    const { engine, store, log, pool } = this.facilities;
    return { engine, store, log, pool, admission: this.#admission, inputs: this.#inputs };
  }

  accept(): Runs {
    return this.#dispatching().store.runs;
  }

  async start(id: string, spec: RunSpec, cells: Cell[], { onRollout, signal }: Watch): Promise<void> {
    const run = new ActiveRun(
      this.#dispatching(),
      id,
      spec,
      cells,
      await this.facilities.store.runs.briefs(id),
    );
    const cancel = () => run.stop(CANCELLED);
    this.#active.set(id, run);
    run.watchers.add((rollout) => {
      for (const watcher of [...this.watchers, onRollout]) watcher?.(rollout);
    });
    signal?.addEventListener("abort", cancel);
    if (signal?.aborted) cancel();
    if (this.#isClosed) run.stop();
    const failed = (error: unknown) => {
      this.#resting.set(id, Date.now() + 60_000);
      if (!this.#awaited.has(run)) this.facilities.log(messageOf(error));
    };
    void run.done.catch(failed).finally(() => {
      signal?.removeEventListener("abort", cancel);
      this.#active.delete(id);
    });
  }

  async resume({ id, spec }: RunRecord<RunSpec>, options: ResumeOptions = {}): Promise<void> {
    const { store } = this.#dispatching();
    if (spec.hasOwnAgent && !options.agent)
      throw new ProctorError(
        "bad_request",
        `The agent of ${id} was an object of the program that made it. Pass it to \`resume\` there.`,
      );
    const tasks: Task[] = [];
    for (const { id: taskId, name, kept } of spec.tasks) {
      const task =
        options.tasks?.find((each) => each.id === taskId) ?? (kept && (await restoreTask(store.trees, kept)));
      if (!task)
        throw new ProctorError(
          "bad_request",
          `The task ${name} is not stored. Name it after the run's id, unchanged and with the same flags.`,
        );
      tasks.push(task);
    }
    const cells = cellsOf(tasks, spec.hasOwnAgent ? options.agent : spec.agent, spec, this.env);
    await store.runs.claim(id);
    await this.start(id, spec, cells, options);
  }

  async adopt(): Promise<void> {
    const { store, log } = this.facilities;
    for (const run of await store.runs.unfinished<RunSpec>()) {
      const { id, isOwned, isCancelled } = run;
      if (isOwned || this.#isClosed || this.#active.has(id) || Date.now() < (this.#resting.get(id) ?? 0))
        continue;
      await (isCancelled ? this.cancel(run) : this.resume(run)).catch((error) => {
        if (!this.#resting.has(id) && codeOf(error) !== "conflict")
          log(`The run ${id} was not resumed: ${messageOf(error)}`);
        this.#resting.set(id, Date.now() + 60_000);
      });
    }
  }

  async cancel({ id, isOwned }: RunRecord): Promise<void> {
    const { runs } = this.facilities.store;
    const active = this.#active.get(id);
    await runs.askToCancel(id);
    active?.stop(CANCELLED);
    if (active || isOwned) return active?.done;
    await runs.claim(id);
    await runs.release(id, CANCELLED);
  }

  async supply(rollout: string, results: Supplied): Promise<boolean> {
    const inputs = this.#inputs.get(rollout);
    await inputs?.supply(results);
    return inputs !== undefined;
  }

  async settled(id: string): Promise<void> {
    const active = this.#active.get(id);
    if (active) this.#awaited.add(active);
    await active?.done;
  }

  count(kind: "queued" | "running"): number {
    return [...this.#active.values()].reduce((sum, run) => sum + run[kind], 0);
  }

  async waiting(): Promise<number> {
    return this.count("queued");
  }

  /** Lets go of every run, leaving what has no result in its queue. */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const run of this.#active.values()) run.stop();
    await Promise.allSettled([...this.#active.values()].map(({ done }) => done));
  }
}
