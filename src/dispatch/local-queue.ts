import type { Host } from "../engine/host.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { RunRecord, Runs } from "../store/runs.js";
import { restoreTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import { ActiveRun, type RunContext } from "./active-run.js";
import { Admission } from "./admission.js";
import { CANCELLED } from "./endings.js";
import type { Inputs, Supplied } from "./inputs.js";
import type { Queue, ResumeOptions } from "./queue.js";
import { groupsOf, type RolloutGroup, type RunSpec, type Watch } from "./run-spec.js";

/** The queue of one process, which plays its own runs on its own engine. */
export class LocalQueue implements Queue {
  readonly watchers = new Set<(rollout: Rollout) => void>();
  readonly env: NodeJS.ProcessEnv;
  readonly #admission = new Admission();
  readonly #inputs = new Map<string, Inputs>();
  readonly #active = new Map<string, ActiveRun>();
  /** When each run that could not go on may be tried again. */
  readonly #resting = new Map<string, number>();
  /** The runs that a caller is waiting for. Their failures are thrown instead of logged. */
  readonly #awaited = new WeakSet<ActiveRun>();
  #isClosed = false;

  constructor(private readonly runtime: Runtime & { host: Host }) {
    this.env = runtime.host.env;
  }

  /** It throws in a process that has no engine. */
  #runContext(): RunContext {
    const { engine, store, log, pool, compile } = this.runtime;
    return { engine, store, log, pool, compile, admission: this.#admission, inputs: this.#inputs };
  }

  accept(): Runs {
    return this.#runContext().store.runs;
  }

  async start(
    id: string,
    spec: RunSpec,
    groups: RolloutGroup[],
    { onRollout, signal }: Watch,
  ): Promise<void> {
    const run = new ActiveRun(this.#runContext(), id, spec, groups, await this.runtime.store.runs.briefs(id));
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
      if (!this.#awaited.has(run)) this.runtime.log(messageOf(error));
    };
    void run.done.catch(failed).finally(() => {
      signal?.removeEventListener("abort", cancel);
      this.#active.delete(id);
    });
  }

  async resume({ id, spec }: RunRecord<RunSpec>, options: ResumeOptions = {}): Promise<void> {
    const { store, compile } = this.#runContext();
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
    const compiled = tasks.map((task) => ({ task, plan: compile(task) }));
    const groups = groupsOf(compiled, spec.hasOwnAgent ? options.agent : spec.agent, spec, this.env);
    await store.runs.claim(id);
    await this.start(id, spec, groups, options);
  }

  async adopt(): Promise<void> {
    const { store, log } = this.runtime;
    for (const run of await store.runs.unfinished<RunSpec>()) {
      const { id, isOwned, isCancelled } = run;
      if (isOwned || this.#isClosed || this.#active.has(id) || Date.now() < (this.#resting.get(id) ?? 0))
        continue;
      // A run that has given up on its provider waits for a person.
      if (!isCancelled && (await store.runs.isOver(id))) continue;
      await (isCancelled ? this.cancel(run) : this.resume(run)).catch((error) => {
        if (!this.#resting.has(id) && codeOf(error) !== "conflict")
          log(`The run ${id} was not resumed: ${messageOf(error)}`);
        this.#resting.set(id, Date.now() + 60_000);
      });
    }
  }

  async cancel({ id, isOwned }: RunRecord): Promise<void> {
    const { runs } = this.runtime.store;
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
