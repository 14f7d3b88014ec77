import { roomForRollouts } from "../dispatch/admission.js";
import { Presence } from "../dispatch/presence.js";
import { messageOf, ProctorError } from "../errors.js";
import type { Proctor } from "../proctor.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Placement } from "../store/placements.js";
import type { Caller } from "../store/tokens.js";
import type { Link, WorkerInfo } from "../store/workers.js";

/** A sandbox or a bridge. */
type Hosted = Pick<Sandbox, "id" | "ended" | "close"> & { expiresAt?: string };

export interface HostingOptions {
  name?: string;
  lease?: number;
  rollouts?: number;
  sandboxes?: number;
}

/** A process that keeps sandboxes and bridges for callers, as the store knows it. */
export class Hosting {
  readonly presence: Presence;
  readonly capacity: WorkerInfo["capacity"];
  /** Where servers reach it, if it is a fleet's worker. */
  link: Link | undefined;
  readonly #forgotten = new Map<string, Promise<void>>();
  /** Of those that are live or starting. */
  #count = 0;
  #isDraining = false;
  #isClosed = false;

  constructor(
    private readonly proctor: Proctor,
    { name, lease, rollouts, sandboxes = Number.POSITIVE_INFINITY }: HostingOptions = {},
  ) {
    const { cpus, memory } = proctor.engine.info;
    this.capacity = {
      ...{ cpus, memory },
      rollouts: rollouts ?? roomForRollouts(proctor.engine.info),
      sandboxes: Math.min(sandboxes, proctor.sandboxes.most),
    };
    const describe = () => ({
      status: this.#isDraining ? ("draining" as const) : ("ready" as const),
      capacity: this.capacity,
      load: { rollouts: proctor.runs.count("running"), sandboxes: this.#count },
      link: this.link,
    });
    this.presence = new Presence(proctor.store, describe, lease, name);
  }

  get count(): number {
    return this.#count;
  }

  /** Starts sandboxes if there is room here and in the caller's quota, and notes where they are and whose. */
  async host(
    { token }: Caller,
    about: Pick<Placement, "kind" | "task" | "image" | "labels">,
    count: number,
    start: () => Promise<Hosted[]>,
  ): Promise<Hosted[]> {
    const { placements } = this.proctor.store;
    const { id: worker, name } = this.presence;
    if (this.#isDraining)
      throw new ProctorError("at_capacity", `The worker ${name} is stopping, and starts no sandbox.`);
    if (this.#count + count > this.capacity.sandboxes)
      throw new ProctorError(
        "at_capacity",
        `${name} has room for ${this.capacity.sandboxes} sandboxes, and ${this.#count} are live. Close one first.`,
      );
    this.#count += count;
    let [reserved, started] = [[] as string[], [] as Hosted[]];
    try {
      reserved = await placements.reserve(worker, token, count);
      started = await start();
      await placements.add(
        started.map(({ id, expiresAt }) => ({ id, worker, expiresAt, ...about })),
        token,
        reserved,
      );
    } catch (error) {
      await Promise.allSettled([placements.end(reserved), ...started.map((sandbox) => sandbox.close())]);
      this.#count -= count;
      throw error;
    }
    for (const { id, ended } of started)
      this.#forgotten.set(
        id,
        ended.then(() => this.#forget(id)),
      );
    return started;
  }

  /** Of a sandbox that was closed: resolves once it counts against no quota. */
  async gone(id: string): Promise<void> {
    await this.#forgotten.get(id);
  }

  async #forget(id: string): Promise<void> {
    this.#count--;
    if (!this.#isClosed)
      await this.proctor.store.placements.end([id]).catch((error) => this.proctor.log(messageOf(error)));
    this.#forgotten.delete(id);
  }

  drain(): Promise<void> {
    this.#isDraining = true;
    return this.presence.report();
  }

  /** Leaves the store's list, and with that its sandboxes count as ended. */
  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    // If the store is gone, its silence says the same.
    await this.presence.leave().catch(() => {});
  }
}
