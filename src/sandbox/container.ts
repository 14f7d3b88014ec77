import { z } from "zod";
import { ProctorError } from "../errors.js";
import { type Builder, foreignPlatformOf, withEmulatorAdvice } from "../image/build-image.js";
import { type ContainerSpec, HOSTS, type RootSnapshot, type RunningContainer } from "./backend.js";
import { backendOf } from "./backends/index.js";
import { FRAME } from "./frames.js";
import { Pipe } from "./pipe.js";

/** If the control plane dies, its guests exit this many seconds apart. */
const EXIT_SPACING = 0.1;
const Greeting = z.object({ clock: z.int() });
const Reset = z.object({ failed: z.string().optional(), unclean: z.string().optional() });

/** A container as the pool and a sandbox know it. */
export interface ContainerPlan extends ContainerSpec {
  /** The id of the task that it is for. Without one, it is never started ahead of time or reused. */
  task?: string;
}

const EXITS_AT_ONCE = 8;

let live = 0;
let exiting = 0;

export const liveContainers = (): number => live;

/** A running guest. It serves one sandbox, or several in turn if it is reset between them. */
export class Container {
  readonly id: string;
  readonly pipe: Pipe;
  /** Resolves once it has ended and been removed. */
  readonly removed: Promise<void>;
  /** The guest's start time in milliseconds, by its own clock. Files older than this count as unmodified. */
  untouchedUntil = 0;
  #isExiting = false;

  private constructor(
    readonly running: RunningContainer,
    readonly plan: ContainerPlan,
  ) {
    this.id = running.id;
    this.pipe = new Pipe(running.stdio);
    live++;
    this.removed = this.pipe.closed.then(async () => {
      // If the backend cannot be reached, the guest still exits and its container removes itself.
      await running.remove({ isExiting: this.#isExiting }).catch(() => {});
      if (this.#isExiting) exiting--;
      live--;
    });
  }

  /** Starts a container from its image, or from a snapshot, and waits until its guest answers. */
  static async start(
    builder: Builder,
    plan: ContainerPlan,
    { from, signal }: { from?: RootSnapshot; signal?: AbortSignal } = {},
  ): Promise<Container> {
    const { bridged, writable } = plan;
    const running = await (from
      ? from.fork(plan, signal)
      : (await backendOf(builder, plan.resources, plan.image)).start(plan, signal));
    const container = new Container(running, plan);
    try {
      const clock = await container.greet(0, bridged || writable || running.keepsHosts ? "" : HOSTS);
      // On tmpfs, a write through mmap does not update the modification time, so every file must be read.
      container.untouchedUntil = writable ? 0 : clock;
      const { failed } = writable ? await container.#reset() : {};
      if (failed)
        throw new ProctorError(
          "bad_task",
          `The task's files do not fit a reused container, where they count as memory: ${failed}.`,
        );
      return container;
    } catch (error) {
      await container.remove("it did not start");
      throw withEmulatorAdvice(error, foreignPlatformOf(builder.engine, plan.image));
    }
  }

  /** Sets the guest's own time to live, which applies if the control plane hangs. Returns the guest's clock. */
  async greet(ttl: number, hosts = ""): Promise<number> {
    return (await this.pipe.request(FRAME.hello, { ttl, linger: live * EXIT_SPACING, hosts }, Greeting.parse))
      .clock;
  }

  #reset(): Promise<z.output<typeof Reset>> {
    return this.pipe.request(FRAME.reset, { folders: this.plan.writable }, Reset.parse);
  }

  /** Restores the container to its initial state. Returns the reason if that cannot be verified. */
  async reset(): Promise<string | undefined> {
    this.greet(0).catch(() => {});
    const { failed, unclean } = await this.#reset();
    return failed ?? unclean;
  }

  remove(why: string): Promise<void> {
    // A guest that exits by itself saves the engine from killing it, but many exits at once overload the engine.
    if (this.pipe.failure || exiting >= EXITS_AT_ONCE) this.pipe.lose(why);
    else {
      this.#isExiting = true;
      exiting++;
      this.pipe.dismiss(why);
    }
    return this.removed;
  }
}
