import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { Admission } from "../dispatch/admission.js";
import { pausedBy, spentBudget } from "../dispatch/endings.js";
import type { Log } from "../engine/host-program.js";
import { codeOf, type Failure, failure, failureOf, messageOf } from "../errors.js";
import type { Rollout } from "../store/records.js";
import { isOpen } from "../store/rollout-rows.js";
import type { Store } from "../store/store.js";
import type { QueuedRun } from "./feed.js";
import type { FleetQueue } from "./fleet-queue.js";
import type { Deliveries, Delivery } from "./jobs.js";
import type { Place } from "./layout.js";
import type { TeamPreparer } from "./task-cache.js";

/** A rollout that takes down every worker who plays it must not go round for ever. */
export const MOST_DELIVERIES = 10;
const WATCH_MS = 1000;
/** After its machine has failed a rollout, how long a worker leaves the queue to the others. */
const REST_MS = 10_000;

export interface JobLoopOptions {
  store: Store;
  queue: FleetQueue;
  deliveries: Deliveries;
  preparer: TeamPreparer;
  log: Log;
  worker: string;
  /** Rollouts at once, at most. */
  slots: number;
  /** Whether to play that many even where their limits add up to more than the machine has. */
  overcommits?: boolean;
}

interface Job {
  delivery: Delivery;
  stop: AbortController;
  /** Tells the loop that it may take the next. */
  onSettled(): void;
}

/** Takes jobs from the queue while there is room, and plays them. */
export class JobLoop {
  readonly #admission = new Admission();
  readonly #underWay = new Map<Job, Promise<void>>();
  readonly #draining = new AbortController();
  readonly #taking: Promise<void>;
  readonly #watch = setInterval(() => this.#stopVoid().catch(() => {}), WATCH_MS);
  #isWatching = false;
  #restUntil = 0;

  constructor(private readonly options: JobLoopOptions) {
    this.#taking = this.#take();
  }

  /** Takes no more, and resolves when what it has is finished. */
  async drain(): Promise<void> {
    this.#draining.abort();
    await this.#taking;
    await Promise.all(this.#underWay.values());
    clearInterval(this.#watch);
  }

  /** Ends what is being played, and gives it back to the queue. */
  abandon(): void {
    this.#draining.abort();
    for (const { stop } of this.#underWay.keys()) stop.abort();
  }

  async #take(): Promise<void> {
    const { deliveries, preparer, slots, log } = this.options;
    const { signal } = this.#draining;
    const pause = () => sleep(1000, undefined, { signal }).catch(() => {});
    let told = "";
    const failed = (error: unknown) => {
      if (told !== messageOf(error)) log(`The queue gives no work: ${messageOf(error)}`);
      told = messageOf(error);
      return pause();
    };
    while (!signal.aborted) {
      // No job is taken until the least of them would fit.
      const room = await this.#admission.admit({ load: 0 }, 1 / slots, signal).catch(() => {});
      room?.();
      if (this.#restUntil && Date.now() > this.#restUntil && (await preparer.isUp())) this.#restUntil = 0;
      const delivery = room && !this.#restUntil ? await deliveries.take().catch(failed) : await pause();
      if (!delivery) continue;
      if (signal.aborted) return delivery.giveBack();
      await new Promise<void>((onSettled) => {
        const job = { delivery, stop: new AbortController(), onSettled };
        setMaxListeners(0, job.stop.signal);
        delivery.lost.addEventListener("abort", () => job.stop.abort());
        const done = this.#see(job).finally(() => {
          this.#underWay.delete(job);
          onSettled();
        });
        this.#underWay.set(job, done);
      });
    }
  }

  /** Sees a job through. Unless all its rollouts get a result, it goes back to the queue. */
  async #see(job: Job): Promise<void> {
    const { queue, log } = this.options;
    const { delivery } = job;
    try {
      const run = await queue.feed.find(delivery.run, delivery.owner);
      if (run && !(await this.#playTeam(job, run))) return await delivery.giveBack();
      await delivery.finish();
      if (run)
        await queue.feed.topUp(run).catch((error) => log(`The run ${run.id} waits: ${messageOf(error)}`));
    } catch (error) {
      // The run was cancelled, or the lease is lost. Whoever gets the job next finds out which.
      if (codeOf(error) !== "conflict") {
        log(`A rollout of ${delivery.run} goes back to the queue: ${messageOf(error)}`);
        this.#restUntil = Date.now() + REST_MS;
      }
      await delivery.giveBack();
    } finally {
      if (delivery.lost.aborted)
        log(`The lease on a rollout of ${delivery.run} ran out, and its work here is dropped.`);
    }
  }

  /** Says whether the job is done with. */
  async #playTeam(job: Job, run: QueuedRun): Promise<boolean> {
    const { queue, preparer, slots, overcommits, worker } = this.options;
    const { delivery, stop } = job;
    const store = this.options.store.under({ owner: run.owner, worker, guard: delivery.guard });
    const place = run.layout.at(delivery.position);
    const rollouts = await store.backlog.rolloutsAt(run, place.position, place.size);
    const open = rollouts.filter(isOpen);
    if (open.length === 0 || Date.now() >= run.deadline) return true;

    const fail = async (error: Failure) => {
      for (const rollout of open)
        await store.runs.update(
          run.id,
          { ...rollout, status: "failed", pending: undefined, error },
          "dispatch.completed",
        );
      return true;
    };
    if (delivery.count > MOST_DELIVERIES)
      return fail(
        failure(
          "worker_lost",
          `Workers took it ${MOST_DELIVERIES} times, and died or gave it back each time.`,
        ),
      );
    const prepared = await preparer.prepare(run, place).catch((error) => {
      if (codeOf(error) === "store_failed") throw error;
      return failureOf(error);
    });
    if ("blame" in prepared) return fail(prepared);

    using _ = prepared;
    const share = open.length * Math.max(overcommits ? 0 : prepared.share, 1 / slots);
    const release = await this.#admission.admit({ load: 0 }, share, this.#draining.signal).catch(() => {});
    if (!release) return false;
    job.onSettled();
    let broken: unknown;
    try {
      await prepared.providers?.whenClear(stop.signal).catch(() => {});
      if (!(await this.#mayStart(store, run, place, open))) return true;
      await prepared.play({
        ...{ store, rollouts, inputs: queue.inputs, signal: stop.signal },
        onRollout: (rollout) => {
          for (const watcher of queue.watchers) watcher(rollout);
        },
        onBreak: (error) => {
          if (!stop.signal.aborted) broken = error;
          stop.abort();
        },
      });
    } finally {
      release();
    }
    const gaveUp = prepared.providers?.gaveUp;
    if (gaveUp) return queue.feed.end(run, pausedBy(gaveUp)).then(() => true);
    if (stop.signal.aborted && !delivery.lost.aborted) await this.#requeue(store, run, place);
    if (broken) throw broken;
    return !stop.signal.aborted;
  }

  async #mayStart(store: Store, run: QueuedRun, place: Place, open: Rollout[]): Promise<boolean> {
    const { task, group, variant, status } = open[0] as Rollout;
    const hasBudget = (run.spec.maxTokens ?? run.spec.maxCost) !== undefined;
    const spent =
      hasBudget && status === "queued" && spentBudget(run.spec, await store.backlog.spent(run.id));
    if (spent) {
      await store.backlog.endQueued(run.id, spent);
      return false;
    }
    if (place.position === place.groupStart) {
      const concurrency = await this.options.queue.feed.roomFor(run.spec);
      store.trace.add(run.id, "dispatch.decision.made", { task, group, variant: variant ?? {}, concurrency });
    }
    return true;
  }

  async #requeue(store: Store, run: QueuedRun, { position, size }: Place): Promise<void> {
    await store.trace.flush();
    for (const rollout of (await store.backlog.rolloutsAt(run, position, size)).filter(isOpen))
      await store.runs.update(
        run.id,
        { ...rollout, status: "queued", pending: undefined },
        "dispatch.requeued",
      );
  }

  /** BullMQ cannot cancel across processes, so a worker asks whether the runs that it plays still stand. */
  async #stopVoid(): Promise<void> {
    const jobs = [...this.#underWay.keys()];
    if (jobs.length === 0 || this.#isWatching) return;
    this.#isWatching = true;
    try {
      const { store, queue } = this.options;
      const standing = new Set<string>();
      for (const { id, owner } of await store.backlog.owners([
        ...new Set(jobs.map(({ delivery }) => delivery.run)),
      ])) {
        const run = owner && (await queue.feed.find(id, owner));
        if (run && Date.now() >= run.deadline) await queue.feed.topUp(run);
        else if (run) standing.add(run.owner);
      }
      for (const { delivery, stop } of jobs) if (!standing.has(delivery.owner)) stop.abort();
    } finally {
      this.#isWatching = false;
    }
  }
}
