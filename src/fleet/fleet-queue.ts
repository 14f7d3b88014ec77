import { json } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { CANCELLED } from "../dispatch/endings.js";
import type { Inputs, Supplied } from "../dispatch/inputs.js";
import type { Queue, ResumeOptions } from "../dispatch/queue.js";
import type { RolloutGroup, RunSpec, Watch } from "../dispatch/run-spec.js";
import type { Log } from "../engine/host-program.js";
import { type ErrorCode, type Failure, messageOf, ProctorError } from "../errors.js";
import { formatBytes, LIMITS } from "../limits.js";
import type { Postgres } from "../store/postgres.js";
import type { Rollout } from "../store/records.js";
import { isQueue, newQueueOwner, type RunRecord, type Runs } from "../store/runs.js";
import type { Store } from "../store/store.js";
import { Feed } from "./feed.js";
import { Jobs } from "./jobs.js";
import { Links } from "./link.js";

const POLL_MS = 200;
const EVENTS_AT_ONCE = 500;

/** The queue of a fleet: BullMQ in the store's Postgres. Workers play its runs, whether or not this process lives. */
export class FleetQueue implements Queue {
  readonly watchers = new Set<(rollout: Rollout) => void>();
  readonly env = undefined;
  readonly feed: Feed;
  readonly links: Links;
  /** If this process is a worker: by rollout, while it plays. */
  readonly inputs = new Map<string, Inputs>();
  readonly #followed = new Map<string, Promise<void>>();
  #isClosed = false;

  private constructor(
    private readonly store: Store,
    private readonly jobs: Jobs,
    private readonly log: Log,
  ) {
    this.feed = new Feed(store, jobs);
    this.links = new Links(store.workers);
  }

  static async open(store: Store, log: Log): Promise<FleetQueue> {
    return new FleetQueue(store, await Jobs.open(store.postgres as Postgres), log);
  }

  accept({ hasOwnAgent, tasks }: RunSpec): Runs {
    const advice = "Run it without PROCTOR_DATABASE_URL.";
    if (hasOwnAgent)
      throw new ProctorError(
        "bad_request",
        `A worker cannot run an agent that is an object of this program. ${advice}`,
      );
    const unkept = tasks.find(({ kept }) => !kept);
    if (unkept)
      throw new ProctorError(
        "bad_request",
        `Workers get a task from the store, which takes none that is over ${formatBytes(LIMITS.upload.bytes)} or holds this machine's variables, as ${unkept.name} does. ${advice}`,
      );
    return this.store.under({ owner: newQueueOwner() }).runs;
  }

  start(id: string, _spec: RunSpec, _groups: RolloutGroup[], watch: Watch): Promise<void> {
    return this.#start(id, watch, 0);
  }

  /** A run that the fleet has already is only followed. */
  async resume({ id, spec, owner }: RunRecord<RunSpec>, options: ResumeOptions): Promise<void> {
    const after = await this.store.trace.lastOf(id);
    if (!isQueue(owner)) await this.accept(spec).claim(id);
    await this.#start(id, options, after);
  }

  async #start(id: string, watch: Watch, after: number): Promise<void> {
    // It is stored, so whoever next tends the queue makes up for a failure here.
    await this.feed
      .tend([id])
      .catch((error) => this.log(`The run ${id} is not queued yet: ${messageOf(error)}`));
    if (!watch.onRollout && !watch.signal) return;
    const following = this.#follow(id, watch, after).finally(() => this.#followed.delete(id));
    this.#followed.set(id, following);
    following.catch(() => {});
  }

  async #follow(id: string, { onRollout, signal }: Watch = {}, after = 0): Promise<void> {
    const { runs, trace, workers } = this.store;
    if (!(await runs.find(id)).finishedAt && (await workers.totals()).workers === 0)
      this.log("No worker is running. The run waits for `proctor worker`.");
    for (let last = after; !this.#isClosed; ) {
      if (signal?.aborted) await this.cancel(await runs.find(id));
      const isOver = await runs.isOver(id);
      const events = onRollout ? await trace.of(id, { after: last, limit: EVENTS_AT_ONCE }) : [];
      for (const { type, data } of events) {
        if (type === "dispatch.paused")
          this.log(`The run ${id} is paused. ${(data.error as Failure).message}`);
        if (typeof data.rollout !== "string" || !data.status || data.status === "queued") continue;
        // Each change is told once, as it was then.
        const { run: _, ...latest } = await runs.rollout(data.rollout);
        const { id: rollout, task, taskId, group, variant } = latest;
        const { status, pending, tries } = data as Rollout;
        const earlier = { id: rollout, task, taskId, group, variant, status, score: null, pending, tries };
        onRollout?.(status === latest.status ? latest : earlier);
      }
      last = events.at(-1)?.id ?? last;
      if (events.length === EVENTS_AT_ONCE) continue;
      if (isOver) return;
      await sleep(POLL_MS);
    }
  }

  adopt(): Promise<void> {
    return this.feed.tend();
  }

  /** The workers who play it find that it has no owner. */
  async cancel({ id, owner }: RunRecord): Promise<void> {
    // A run that was paused has no owner to end it.
    const taker = owner ?? newQueueOwner();
    if (!owner) await this.store.under({ owner: taker }).runs.claim(id);
    await this.feed.end({ id, owner: taker }, CANCELLED);
  }

  async supply(rollout: string, results: Supplied, mayForward = true): Promise<boolean> {
    const inputs = this.inputs.get(rollout);
    if (inputs) return inputs.supply(results).then(() => true);
    const id = mayForward && (await this.store.backlog.workerOf(rollout));
    const worker = id && (await this.store.workers.find(id));
    if (!worker || worker.status === "lost") return false;
    const response = await this.links.send(worker, {
      method: "POST",
      path: `/link/inputs/${encodeURIComponent(rollout)}`,
      headers: {},
      body: Buffer.from(JSON.stringify(results)),
    });
    const { error, found } = (await json(response)) as {
      error?: { code: ErrorCode; message: string };
      found: boolean;
    };
    if (error) throw new ProctorError(error.code, error.message);
    return found;
  }

  settled(id: string): Promise<void> {
    return this.#followed.get(id) ?? this.#follow(id);
  }

  count(kind: "queued" | "running"): number {
    return kind === "running" ? this.inputs.size : 0;
  }

  waiting(): Promise<number> {
    return this.store.backlog.waiting();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.links.close();
    await Promise.allSettled(this.#followed.values());
    await this.jobs.close();
  }
}
