import { messageOf } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import { Container, type ContainerPlan } from "./container.js";

/** How long a container that nobody has asked for is kept. */
export const IDLE_MS = 30_000;
/** Of one task and role, started ahead. */
const MOST_AHEAD = 16;

/** A container that is ready, starting or being reset. It gives nothing if that fails. */
interface Spare {
  coming: Promise<Container | undefined>;
  isReady?: boolean;
  expiry?: NodeJS.Timeout;
}

interface Shelf {
  plan: ContainerPlan;
  spares: Spare[];
  holds: number;
}

const keyOf = ({
  task,
  role,
  image,
  resources: { cpus, memory, pids, runtime },
  bridged,
  writable,
}: ContainerPlan) => [task, role, image.id, cpus, memory, pids, runtime, bridged, writable].join(" ");

/** Containers that wait for a sandbox: new ones started ahead, and used ones that were reset. */
export class Pool {
  readonly counts = { warm: 0, cold: 0, reused: 0, destroyed: 0 };
  readonly #shelves = new Map<string, Shelf>();
  readonly #leaving = new Set<Promise<unknown>>();
  readonly #told = new Set<string>();
  #isClosed = false;

  constructor(private readonly builder: Builder) {}

  async take(plan: ContainerPlan, signal?: AbortSignal): Promise<Container> {
    for (let shelf = this.#shelves.get(keyOf(plan)); shelf?.spares.length; ) {
      const spare = shelf.spares.findLast(({ isReady }) => isReady) ?? (shelf.spares[0] as Spare);
      this.#drop(shelf, spare);
      // Not in this turn: the caller's first command goes before the next start.
      setTimeout(() => this.#refill(shelf), 50).unref();
      const container = await spare.coming;
      if (!container || container.pipe.failure) continue;
      this.counts.warm++;
      return container;
    }
    this.counts.cold++;
    return Container.start(this.builder, plan, signal);
  }

  /** Keeps one more container of this kind ready, until the hold is disposed of. */
  hold(plan: ContainerPlan): Disposable {
    const shelf = this.#shelfOf(plan);
    let isHeld = true;
    shelf.holds++;
    this.#refill(shelf);
    return {
      [Symbol.dispose]: () => {
        if (isHeld) shelf.holds--;
        isHeld = false;
        for (const { expiry } of shelf.spares) expiry?.refresh();
        this.#forgetIfEmpty(shelf);
      },
    };
  }

  /** Resets a container for the next sandbox of its task and role, or destroys it. */
  async giveBack(container: Container): Promise<void> {
    if (this.#isClosed) return container.remove("it was closed");
    const reset = async () => {
      const problem = await container.reset().catch(messageOf);
      this.counts[problem ? "destroyed" : "reused"]++;
      if (!problem) return container;
      if (!this.#told.has(problem) && this.#told.size < 20)
        this.builder.log(`A container was not reused: ${problem}.`);
      if (this.#told.size < 20) this.#told.add(problem);
      await container.remove("it could not be reset");
      return undefined;
    };
    await this.#shelve(this.#shelfOf(container.plan), reset());
  }

  /** Removes the containers of some tasks, or of all, that nobody holds. */
  async trim(tasks?: ReadonlySet<string>): Promise<void> {
    for (const shelf of [...this.#shelves.values()].filter(
      ({ plan }) => !tasks || tasks.has(plan.task ?? ""),
    ))
      for (const spare of shelf.spares.slice(this.#isClosed ? 0 : shelf.holds)) this.#discard(shelf, spare);
    await Promise.all(this.#leaving);
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.trim();
  }

  #shelfOf(plan: ContainerPlan): Shelf {
    const shelf = this.#shelves.get(keyOf(plan)) ?? { plan, spares: [], holds: 0 };
    this.#shelves.set(keyOf(plan), shelf);
    return shelf;
  }

  /** A start that fails is not repeated here. Whoever then needs a container meets the error. */
  #refill(shelf: Shelf): void {
    while (!this.#isClosed && shelf.spares.length < Math.min(shelf.holds, MOST_AHEAD))
      void this.#shelve(
        shelf,
        Container.start(this.builder, shelf.plan).catch(() => undefined),
      );
  }

  async #shelve(shelf: Shelf, coming: Spare["coming"]): Promise<void> {
    const spare: Spare = { coming };
    shelf.spares.push(spare);
    spare.isReady = Boolean(await coming);
    if (!shelf.spares.includes(spare)) return;
    if (!spare.isReady) return this.#drop(shelf, spare);
    spare.expiry = setTimeout(
      () => shelf.spares.length > shelf.holds && this.#discard(shelf, spare),
      IDLE_MS,
    ).unref();
  }

  #discard(shelf: Shelf, spare: Spare): void {
    this.#drop(shelf, spare);
    const leaving = spare.coming
      .then((container) => container?.remove("nobody needed it"))
      .finally(() => this.#leaving.delete(leaving));
    this.#leaving.add(leaving);
  }

  #drop(shelf: Shelf, spare: Spare): void {
    clearTimeout(spare.expiry);
    shelf.spares.splice(shelf.spares.indexOf(spare), 1);
    this.#forgetIfEmpty(shelf);
  }

  #forgetIfEmpty(shelf: Shelf): void {
    const key = keyOf(shelf.plan);
    if (shelf.holds === 0 && shelf.spares.length === 0 && this.#shelves.get(key) === shelf)
      this.#shelves.delete(key);
  }
}
