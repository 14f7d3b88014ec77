import { isDeepStrictEqual } from "node:util";
import { isAgentObject, modelOf, requirePrices } from "../agent/spec.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { Store } from "../store/store.js";
import { type StoredTask, storeTask } from "../task/stored-task.js";
import { Supplied } from "./inputs.js";
import type { Queue, ResumeOptions } from "./queue.js";
import {
  failureScoresOf,
  groupsOf,
  passesOf,
  type RunOptions,
  RunSettings,
  type RunSpec,
  rolloutsOf,
} from "./run-spec.js";
import { type RunState, stateOf } from "./run-state.js";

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
  async submit(options: RunOptions): Promise<string> {
    const { store, queue } = this;
    const { tasks, agent, token } = options;
    const settings = parseInput(RunSettings, options);
    const { id = newId("run"), idempotencyKey } = settings;
    const key = idempotencyKey && token ? `${token}\n${idempotencyKey}` : idempotencyKey;
    const compiled = tasks.map((task) => ({ task, plan: this.compile(task) }));
    const groups = groupsOf(compiled, agent, settings, queue.env);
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

    const rollouts = rolloutsOf(groups, settings.repeat);
    if ((await queue.waiting()) + this.#accepting + rollouts.length > LIMITS.queue)
      throw new ProctorError(
        "at_capacity",
        `The queue holds ${LIMITS.queue.toLocaleString("en")} rollouts at most. Try again later.`,
      );
    this.#accepting += rollouts.length;
    try {
      const stored: StoredTask[] = [];
      for (const { task, plan } of compiled)
        stored.push(await storeTask(store.trees, task, plan.holdsSecrets));
      const models = [...new Set(groups.flatMap((group) => modelOf(group.agent) ?? []))];
      const spec = { ...request, models, tasks: stored };
      if (await queue.accept(spec).create(id, spec, rollouts, key, token))
        return await queue.start(id, spec, groups, options).then(() => id);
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
    await this.queue.resume(await this.store.runs.find<RunSpec>(id), options);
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

  state(id: string): Promise<RunState> {
    return stateOf(this.store, id);
  }

  /** Waits until this process has no more to do for a run, or a fleet has finished it. Gives it with all its rollouts. */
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
