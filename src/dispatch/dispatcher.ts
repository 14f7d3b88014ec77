import { isDeepStrictEqual } from "node:util";
import { isInstance } from "../agent/spec.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Services } from "../rollout/services.js";
import type { Rollout } from "../store/records.js";
import type { RunRecord } from "../store/runs.js";
import { restoreTask, type StoredTask, storeTask } from "../store/stored-task.js";
import { parseInput } from "../task/explain-issue.js";
import type { Task } from "../task/task.js";
import { ActiveRun, CANCELLED, type Dispatching } from "./active-run.js";
import { Admission } from "./admission.js";
import { Supplied } from "./inputs.js";
import {
  type Cell,
  cellsOf,
  passesOf,
  type RunOptions,
  RunSettings,
  type RunSpec,
  rolloutsOf,
  type Watch,
} from "./plan.js";
import { type Summary, summarize } from "./summary.js";

export interface RunState {
  id: string;
  /** `interrupted`: it has rollouts left, and no process is working on it. */
  status: "running" | "interrupted" | "finished" | "cancelled";
  createdAt: string;
  finishedAt?: string;
  summary: Summary;
}

export interface RunResult extends RunState {
  rollouts: Rollout[];
}

/** What the store does not have of a run. */
export type ResumeOptions = Watch & Partial<Pick<RunOptions, "tasks" | "agent">>;

export function statusOf({ finishedAt, isCancelled, isOwned }: RunRecord): RunState["status"] {
  return finishedAt ? (isCancelled ? "cancelled" : "finished") : isOwned ? "running" : "interrupted";
}

/** Runs: written down first, then admitted, retried, cancelled and resumed. It has no model in it. */
export class Dispatcher {
  /** Hear of every rollout's changes. */
  readonly watchers = new Set<(rollout: Rollout) => void>();
  readonly #services: Dispatching;
  readonly #active = new Map<string, ActiveRun>();
  /** When each run that could not go on may be tried again. */
  readonly #resting = new Map<string, number>();
  /** Those whose failure somebody will hear of. */
  readonly #awaited = new WeakSet<ActiveRun>();
  #accepting = 0;
  #isClosed = false;

  /** @internal */
  constructor({ engine, store, log, pool }: Services) {
    this.#services = { engine, store, log, pool, admission: new Admission(), inputs: new Map() };
  }

  /** Of this process's rollouts. */
  count(kind: "queued" | "running"): number {
    return [...this.#active.values()].reduce((sum, run) => sum + run[kind], 0);
  }

  /** Writes a run down, starts it, and gives its id. */
  async submit(options: RunOptions): Promise<string> {
    const { store, engine } = this.#services;
    const { tasks, agent } = options;
    const settings = parseInput(RunSettings, options);
    const { id = newId("run"), idempotencyKey: key } = settings;
    const cells = cellsOf(tasks, agent, settings, engine.host.env);
    const hasOwnAgent = cells.some((cell) => isInstance(cell.agent));
    if (cells.some(({ variant }) => isInstance(variant.agent)))
      throw new ProctorError("bad_request", "A variant's agent must be a name or settings, and no object.");
    const request = {
      ...settings,
      agent: hasOwnAgent ? undefined : agent,
      hasOwnAgent,
      passes: passesOf(tasks),
    };
    const repeated = async () => {
      const earlier = key === undefined ? undefined : await store.runs.withKey<RunSpec>(key);
      const plain = (spec: object, list: readonly { id: string }[]) =>
        JSON.parse(JSON.stringify({ ...spec, tasks: list.map(({ id }) => id) }));
      if (!earlier || isDeepStrictEqual(plain(earlier.spec, earlier.spec.tasks), plain(request, tasks)))
        return earlier?.id;
      throw new ProctorError(
        "conflict",
        `That idempotency key was used for another request, which made the run ${earlier.id}.`,
      );
    };
    const same = await repeated();
    if (same) return same;

    const rollouts = rolloutsOf(cells, settings.repeat);
    if (this.count("queued") + this.#accepting + rollouts.length > LIMITS.queue)
      throw new ProctorError(
        "at_capacity",
        `The queue holds ${LIMITS.queue.toLocaleString("en")} rollouts at most. Try again later.`,
      );
    this.#accepting += rollouts.length;
    try {
      const stored: StoredTask[] = [];
      for (const task of tasks) stored.push(await storeTask(store.trees, task));
      const spec = { ...request, tasks: stored };
      if (await store.runs.create(id, spec, rollouts, key))
        return await this.#start(id, spec, cells, options);
    } finally {
      this.#accepting -= rollouts.length;
    }
    const raced = await repeated();
    if (raced) return raced;
    throw new ProctorError(
      "conflict",
      `A run named ${id} exists. Choose another id, or finish that one with \`proctor resume ${id}\`.`,
    );
  }

  /** Starts again the rollouts of a run that have no result. */
  async resume(id: string, options: ResumeOptions = {}): Promise<void> {
    const { store, engine } = this.#services;
    const { spec } = await store.runs.find<RunSpec>(id);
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
    const cells = cellsOf(tasks, spec.hasOwnAgent ? options.agent : spec.agent, spec, engine.host.env);
    await store.runs.claim(id);
    await this.#start(id, spec, cells, options);
  }

  /** Resumes the runs whose processes have died. */
  async adopt(): Promise<void> {
    const { store, log } = this.#services;
    for (const { id, isOwned, isCancelled } of await store.runs.unfinished()) {
      if (isOwned || this.#isClosed || this.#active.has(id) || Date.now() < (this.#resting.get(id) ?? 0))
        continue;
      await (isCancelled ? this.cancel(id) : this.resume(id)).catch((error) => {
        if (!this.#resting.has(id) && codeOf(error) !== "conflict")
          log(`The run ${id} was not resumed: ${messageOf(error)}`);
        this.#resting.set(id, Date.now() + 60_000);
      });
    }
  }

  async #start(id: string, spec: RunSpec, cells: Cell[], { onRollout, signal }: Watch): Promise<string> {
    const run = new ActiveRun(this.#services, id, spec, cells, await this.#services.store.runs.briefs(id));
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
      if (!this.#awaited.has(run)) this.#services.log(messageOf(error));
    };
    void run.done.catch(failed).finally(() => {
      signal?.removeEventListener("abort", cancel);
      this.#active.delete(id);
    });
    return id;
  }

  /** Ends a run's containers, wherever it is being played. Its rollouts without a result become `cancelled`. */
  async cancel(id: string): Promise<void> {
    const { runs } = this.#services.store;
    const { finishedAt, isOwned } = await runs.find(id);
    const active = this.#active.get(id);
    if (finishedAt) return;
    await runs.askToCancel(id);
    active?.stop(CANCELLED);
    if (active || isOwned) return active?.done;
    await runs.claim(id);
    await runs.release(id, CANCELLED);
  }

  /** Gives a rollout in `need_input` the results of some of its pending calls. */
  async supply(rollout: string, results: Supplied): Promise<void> {
    const inputs = this.#services.inputs.get(rollout);
    if (inputs) return inputs.supply(parseInput(Supplied, results));
    const { status } = await this.#services.store.runs.rollout(rollout);
    throw new ProctorError(
      "conflict",
      `The rollout is ${status}, and no call of it is waiting in this process.`,
    );
  }

  async state(id: string): Promise<RunState> {
    const { runs } = this.#services.store;
    const run = await runs.find<RunSpec>(id);
    const { createdAt, finishedAt, spec } = run;
    return {
      id,
      status: statusOf(run),
      createdAt,
      finishedAt,
      summary: summarize(await runs.briefs(id), spec.passes),
    };
  }

  /** Waits until this process has no more to do for a run, and gives it with all its rollouts. */
  async result(id: string): Promise<RunResult> {
    const active = this.#active.get(id);
    if (active) this.#awaited.add(active);
    await active?.done;
    const { items } = await this.#services.store.runs.rollouts(id, { limit: LIMITS.rolloutsPerRun });
    return { ...(await this.state(id)), rollouts: items };
  }

  /** Lets go of every run, leaving what has no result in its queue. */
  async close(): Promise<void> {
    this.#isClosed = true;
    for (const run of this.#active.values()) run.stop();
    await Promise.allSettled([...this.#active.values()].map(({ done }) => done));
  }
}
