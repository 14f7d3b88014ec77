import { isDeepStrictEqual } from "node:util";
import { type AgentSpec, isAgentObject, modelOf, requirePrices } from "../agent/spec.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { Store } from "../store/store.js";
import { firstTasks } from "../task/rows/choose-row.js";
import { storeRows } from "../task/rows/stored-rows.js";
import { type StoredTask, storeTask } from "../task/stored-task.js";
import type { Task } from "../task/task.js";
import { type Comparison, compareRuns } from "./compare.js";
import { Supplied } from "./inputs.js";
import type { Queue, ResumeOptions } from "./queue.js";
import { Pairing, type RegradeOptions, RegradeSettings, storedTasksOf } from "./regrade.js";
import {
  Budget,
  failureScoresOf,
  groupsOf,
  passesOf,
  type RunOptions,
  RunSettings,
  type RunSpec,
  rolloutsOf,
} from "./run-spec.js";
import { modelsOf, type RunState, stateOf } from "./run-state.js";
import { defined } from "./sandbox-settings.js";

export interface RunResult extends RunState {
  rollouts: Rollout[];
}

/** Stores runs, and then admits, retries, cancels and resumes their rollouts. */
export class Dispatcher {
  /** These are called whenever a rollout that this process plays changes. */
  readonly watchers: Set<(rollout: Rollout) => void>;
  #accepting = 0;

  /** @internal */
  constructor(
    private readonly store: Store,
    private readonly queue: Queue,
    private readonly compile: Runtime["compile"],
  ) {
    this.watchers = queue.watchers;
  }

  /** Counts this process's rollouts that are in the given state. */
  count(kind: "queued" | "running"): number {
    return this.queue.count(kind);
  }

  /** How many rollouts wait for room, here or anywhere in a fleet. */
  waiting(): Promise<number> {
    return this.queue.waiting();
  }

  /** Stores a run, starts it, and returns its id. */
  submit(options: RunOptions): Promise<string> {
    return this.#submit(options);
  }

  /** Starts a new run that grades a run's stored submissions again, and returns its id. It calls no agent. */
  async regrade(run: string, options: RegradeOptions = {}): Promise<string> {
    const source = await this.store.runs.find<RunSpec>(run);
    const { variants, repeat, agent, agentFailures } = source.spec;
    const pairing = await Pairing.of(this.store, source);
    const tasks = await pairing.playedAmong(options.tasks ?? (await storedTasksOf(this.store, source)));
    const { onRollout, signal, token } = options;
    const given = parseInput(RegradeSettings, options);
    const settings = { ...given, variants, repeat, agentFailures: given.agentFailures ?? agentFailures };
    return this.#submit(
      { ...settings, tasks, agent: agent as AgentSpec, onRollout, signal, token },
      { pairing, models: modelsOf(source.spec) },
    );
  }

  async #submit(options: RunOptions, regrade?: { pairing: Pairing; models: string[] }): Promise<string> {
    const { store, queue } = this;
    const { agent, token } = options;
    const settings = parseInput(RunSettings, options);
    const tasks = firstTasks(options.tasks, settings.limit);
    const { id = newId("run"), idempotencyKey } = settings;
    const key = idempotencyKey && token ? `${token}\n${idempotencyKey}` : idempotencyKey;
    const compiled = tasks.map((task) => ({ task, plan: this.compile(task) }));
    const groups = groupsOf(compiled, agent, { ...settings, regrade }, queue.env);
    const hasOwnAgent = groups.some((group) => isAgentObject(group.agent));
    if (groups.some(({ variant }) => isAgentObject(variant.agent)))
      throw new ProctorError("bad_request", "A variant's agent must be a name or settings, and no object.");
    if (settings.maxCost !== undefined)
      await requirePrices(
        groups.map((group) => group.agent),
        queue.env,
      );
    const request = {
      ...settings,
      agent: hasOwnAgent ? undefined : agent,
      hasOwnAgent,
      passes: passesOf(tasks),
      failureScores: failureScoresOf(tasks),
    };
    const repeated = async () => {
      const earlier = key === undefined ? undefined : await store.runs.withKey<RunSpec>(key);
      const plain = (spec: object, list: readonly { id: string }[]) =>
        JSON.parse(JSON.stringify({ ...spec, models: undefined, tasks: list.map(({ id }) => id) }));
      if (!earlier || isDeepStrictEqual(plain(earlier.spec, earlier.spec.tasks), plain(request, tasks)))
        return earlier?.id;
      throw new ProctorError(
        "conflict",
        `That idempotency key was used for another request, which made the run ${earlier.id}.`,
      );
    };
    const same = await repeated();
    if (same) return same;

    const count = groups.reduce(
      (sum, { task }) => sum + task.config.agents.count * (task.rows?.count ?? 1) * settings.repeat,
      0,
    );
    const accepting = regrade ? 0 : count;
    if ((await queue.waiting()) + this.#accepting + accepting > LIMITS.queue)
      throw new ProctorError(
        "at_capacity",
        `The queue holds ${LIMITS.queue.toLocaleString("en")} rollouts at most. Try again later.`,
      );
    this.#accepting += accepting;
    try {
      const stored: { task: Task; record: StoredTask; rowIds?: string[] }[] = [];
      for (const { task, plan } of compiled) {
        const rows = task.rows && (await storeRows(store.trees, task.rows));
        const record = { ...(await storeTask(store.trees, task, plan.holdsSecrets)), rows: rows?.stored };
        stored.push({ task, record, rowIds: rows?.ids });
      }
      const planned = () => rolloutsOf(stored, settings);
      const spec = {
        ...request,
        models: regrade?.models ?? [...new Set(groups.flatMap((group) => modelOf(group.agent) ?? []))],
        regrade: regrade?.pairing.infoFor(planned()),
        tasks: stored.map(({ record }) => record),
      };
      const rollouts = { [Symbol.iterator]: () => regrade?.pairing.link(planned()) ?? planned() };
      if (await queue.accept(spec).create(id, spec, rollouts, key, token))
        return await queue.start(id, spec, groups, options).then(() => id);
    } finally {
      this.#accepting -= accepting;
    }
    const raced = await repeated();
    if (raced) return raced;
    throw new ProctorError(
      "conflict",
      `A run named ${id} exists. Choose another id, or finish that one with \`proctor resume ${id}\`.`,
    );
  }

  /** Starts again the rollouts of a run that have no result, and with `retryFailed` those that failed. */
  async resume(id: string, options: ResumeOptions = {}): Promise<void> {
    const budget = defined(parseInput(Budget, { maxTokens: options.maxTokens, maxCost: options.maxCost }));
    const run = await this.store.runs.find<RunSpec>(id);
    if (Object.keys(budget).length > 0) {
      if (budget.maxCost !== undefined && run.spec.maxCost === undefined)
        throw new ProctorError("bad_request", `The run ${id} has no budget in dollars to change.`);
      if (run.isOwned)
        throw new ProctorError("conflict", `The run ${id} is being played. Cancel it to change its budget.`);
      run.spec = { ...run.spec, ...budget };
      await this.store.runs.replaceSpec(id, run.spec);
    }
    await this.queue.resume(run, options);
  }

  /** Resumes the runs whose processes have died. */
  adopt(): Promise<void> {
    return this.queue.adopt();
  }

  /** Ends a run's containers, wherever it is being played. Its rollouts without a result become `cancelled`. */
  async cancel(id: string): Promise<void> {
    const run = await this.store.runs.find(id);
    if (!run.finishedAt) await this.queue.cancel(run);
  }

  /** Gives a rollout in `need_input` the results of some of its pending calls. */
  async supply(rollout: string, results: Supplied): Promise<void> {
    if (await this.queue.supply(rollout, parseInput(Supplied, results))) return;
    const { status } = await this.store.runs.rollout(rollout);
    throw new ProctorError(
      "conflict",
      `The rollout is ${status}, and no call of it is waiting within this process's reach.`,
    );
  }

  /** `tasks` limits how many of the summary's tasks are listed. The totals are always those of the whole run. */
  state(id: string, options: { tasks?: number } = {}): Promise<RunState> {
    return stateOf(this.store, id, options);
  }

  /** Run B less run A, paired by task. */
  compare(a: string, b: string): Promise<Comparison> {
    return compareRuns(this.store, a, b);
  }

  /** Waits until this process has no more to do for a run, or a fleet has finished it. */
  settled(id: string): Promise<void> {
    return this.queue.settled(id);
  }

  /** Waits as `settled` does, and gives the run with all its rollouts. */
  async result(id: string): Promise<RunResult> {
    await this.queue.settled(id);
    const { items } = await this.store.runs.rollouts(id, { limit: LIMITS.rolloutsPerRun });
    return { ...(await this.state(id)), rollouts: items };
  }

  /** Stops this process's rollouts. Those without a result stay queued. */
  close(): Promise<void> {
    return this.queue.close();
  }
}
