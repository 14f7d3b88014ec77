import { messageOf } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import { Container, type ContainerPlan } from "./container.js";

/** How long a container that nobody has asked for is kept. */
export const IDLE_MS = 30_000;
/** The most containers of one task and role that are started ahead of time. */
const MOST_AHEAD = 16;

/** A container that is ready, starting or being reset. It resolves to undefined if that fails. */
interface Spare {
  coming: Promise<Container | undefined>;
  isReady?: boolean;
  expiry?: NodeJS.Timeout;
}

interface SpareList {
  plan: ContainerPlan;
  spares: Spare[];
  holds: number;
}

const keyOf = ({
  task,
  role,
  image,
  resources: { cpus, memory, pids, runtime, storage, shm },
  bridged,
  redirects,
  writable,
}: ContainerPlan) =>
  [task, role, image.id, cpus, memory, pids, runtime, storage, shm, bridged, redirects, writable].join(" ");

/** Containers that wait for a sandbox: new ones started ahead, and used ones that were reset. */
export class Pool {
  readonly counts = { warm: 0, cold: 0, reused: 0, destroyed: 0 };
  readonly #lists = new Map<string, SpareList>();
  readonly #leaving = new Set<Promise<unknown>>();
  readonly #told = new Set<string>();
  #isClosed = false;

  constructor(private readonly builder: Builder) {}

  async take(plan: ContainerPlan, signal?: AbortSignal): Promise<Container> {
    for (let list = this.#lists.get(keyOf(plan)); list?.spares.length; ) {
      const spare = list.spares.findLast(({ isReady }) => isReady) ?? (list.spares[0] as Spare);
      this.#drop(list, spare);
      // The delay lets the caller's first command run before the next container starts.
      setTimeout(() => this.#refill(list), 50).unref();
      const container = await spare.coming;
      if (!container || container.pipe.failure) continue;
      this.counts.warm++;
      return container;
    }
    this.counts.cold++;
    return Container.start(this.builder, plan, { signal });
  }

  /** Keeps one more container of this kind ready, until the hold is disposed of. */
  hold(plan: ContainerPlan): Disposable {
    const list = this.#listOf(plan);
    let isHeld = true;
    list.holds++;
    this.#refill(list);
    return {
      [Symbol.dispose]: () => {
        if (isHeld) list.holds--;
        isHeld = false;
        for (const { expiry } of list.spares) expiry?.refresh();
        this.#forgetIfEmpty(list);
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
    await this.#addSpare(this.#listOf(container.plan), reset());
  }

  /** Removes the containers of some tasks, or of all, that nobody holds. */
  async trim(tasks?: ReadonlySet<string>): Promise<void> {
    for (const list of [...this.#lists.values()].filter(({ plan }) => !tasks || tasks.has(plan.task ?? "")))
      for (const spare of list.spares.slice(this.#isClosed ? 0 : list.holds)) this.#discard(list, spare);
    await Promise.all(this.#leaving);
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.trim();
  }

  #listOf(plan: ContainerPlan): SpareList {
    const list = this.#lists.get(keyOf(plan)) ?? { plan, spares: [], holds: 0 };
    this.#lists.set(keyOf(plan), list);
    return list;
  }

  /** A start that fails is not repeated here. Whoever then needs a container meets the error. */
  #refill(list: SpareList): void {
    while (!this.#isClosed && list.spares.length < Math.min(list.holds, MOST_AHEAD))
      void this.#addSpare(
        list,
        Container.start(this.builder, list.plan).catch(() => undefined),
      );
  }

  async #addSpare(list: SpareList, coming: Spare["coming"]): Promise<void> {
    const spare: Spare = { coming };
    list.spares.push(spare);
    spare.isReady = Boolean(await coming);
    if (!list.spares.includes(spare)) return;
    if (!spare.isReady) return this.#drop(list, spare);
    spare.expiry = setTimeout(
      () => list.spares.length > list.holds && this.#discard(list, spare),
      IDLE_MS,
    ).unref();
  }

  #discard(list: SpareList, spare: Spare): void {
    this.#drop(list, spare);
    const leaving = spare.coming
      .then((container) => container?.remove("nobody needed it"))
      .finally(() => this.#leaving.delete(leaving));
    this.#leaving.add(leaving);
  }

  #drop(list: SpareList, spare: Spare): void {
    clearTimeout(spare.expiry);
    list.spares.splice(list.spares.indexOf(spare), 1);
    this.#forgetIfEmpty(list);
  }

  #forgetIfEmpty(list: SpareList): void {
    const key = keyOf(list.plan);
    if (list.holds === 0 && list.spares.length === 0 && this.#lists.get(key) === list)
      this.#lists.delete(key);
  }
}

/** What it takes to start sandboxes: an engine, a log, and optionally a pool of containers that are ready. */
export interface SandboxHost extends Builder {
  pool?: Pool;
}
