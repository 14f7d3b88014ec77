import { overBudget, PLAYED_OUT, spentBudget } from "../dispatch/endings.js";
import type { RunSpec } from "../dispatch/run-spec.js";
import type { Ending } from "../store/rollout-rows.js";
import { isQueue } from "../store/runs.js";
import type { Store } from "../store/store.js";
import type { Jobs } from "./jobs.js";
import { Layout } from "./layout.js";

/** How many runs' plans stay in memory. */
const HELD = 64;
/** How long the count of the fleet's slots is taken to hold. */
const SLOTS_MS = 1000;

/** A run while the queue owns it under one name. Nothing in it changes. */
export interface QueuedRun {
  id: string;
  owner: string;
  spec: RunSpec;
  layout: Layout;
  deadline: number;
}

/**
 * Gives the queue the jobs of runs. A run has no more of them there than it may play at once, so runs take turns,
 * and `concurrency` holds across workers. It keeps no state that matters: any process may do any of it, at any time.
 */
export class Feed {
  readonly #runs = new Map<string, QueuedRun>();
  #slots = { count: 0, at: 0 };

  constructor(
    private readonly store: Store,
    private readonly jobs: Jobs,
  ) {}

  /** Nothing if the run has ended, or has another owner by now. */
  async find(id: string, owner: string): Promise<QueuedRun | undefined> {
    const held = this.#runs.get(owner);
    if (held) return held;
    const { spec, seenAt, owner: actual } = await this.store.runs.find<RunSpec>(id);
    if (actual !== owner) return undefined;
    const deadline = Date.parse(seenAt) + (spec.timeout ?? Number.POSITIVE_INFINITY) * 1000;
    const run = { id, owner, spec, layout: new Layout(spec), deadline };
    this.#runs.set(owner, run);
    for (const old of [...this.#runs.keys()].slice(0, -HELD)) this.#runs.delete(old);
    return run;
  }

  /** How many of a run's rollouts may be under way. */
  async roomFor({ concurrency = Number.POSITIVE_INFINITY }: RunSpec): Promise<number> {
    if (Date.now() - this.#slots.at > SLOTS_MS)
      this.#slots = { count: (await this.store.workers.totals()).slots, at: Date.now() };
    return Math.max(1, Math.min(concurrency, this.#slots.count));
  }

  /** Queues a run's next teams, or finishes the run. With `again`, also those that should be in the queue already. */
  async topUp(run: QueuedRun, { again = false } = {}): Promise<void> {
    const { id, owner, spec, layout } = run;
    const { backlog } = this.store;
    if (Date.now() >= run.deadline) return this.end(run, overBudget("time"));
    const room = await this.roomFor(spec);
    const open = await backlog.first(id, room + 1);
    if (open.length === 0) {
      const isBlocked = (spec.maxTokens ?? spec.maxCost) !== undefined && (await backlog.isBlocked(id));
      return this.end(run, (isBlocked && spentBudget(spec, await backlog.spent(id))) || PLAYED_OUT);
    }
    const wanted = new Set(open.flatMap(({ position, has_job }) => (again || !has_job ? [position] : [])));
    const unqueued = new Set([...wanted].map((position) => layout.at(position).position));
    const teams = layout
      .window(
        open.map(({ position }) => position),
        room,
      )
      .filter((team) => unqueued.has(team));
    const [first, last] = [teams[0], teams.at(-1)];
    if (first === undefined || last === undefined) return;
    // Marked first, so that of the workers who finish together only one adds each job.
    const marked = await backlog.markQueued(id, first, last + layout.at(last).size - 1);
    const ours = new Set(marked.map((position) => layout.at(position).position));
    await this.jobs.add(
      teams.filter((team) => again || ours.has(team)).map((position) => ({ run: id, owner, position })),
    );
  }

  end({ id, owner }: Pick<QueuedRun, "id" | "owner">, ending: Ending): Promise<void> {
    return this.store.under({ owner }).runs.release(id, ending);
  }

  /** Makes up for whoever died between storing a run or a result and queueing what comes next. */
  async tend(ids?: string[]): Promise<void> {
    for (const { id, owner } of await this.store.backlog.owners(ids)) {
      const run = isQueue(owner) && (await this.find(id, owner as string));
      if (run) await this.topUp(run, { again: true });
    }
  }
}
