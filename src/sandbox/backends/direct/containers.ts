import {
  type ContainerSpec,
  checkRoomForLayer,
  guestStartOf,
  type RootSnapshot,
  type RunningContainer,
  type SnapshotOptions,
  shmOf,
  storageOf,
} from "../../backend.js";
import { HeldSandbox, type SandboxRequest } from "./held-sandbox.js";
import type { Holder, Lender } from "./holder.js";
import { environmentOf, type Layers, type Stack } from "./layers.js";

/** A holder that has passed its checks, with what it needs to start containers. */
export interface Site {
  holder: Holder;
  layers: Layers;
  /** The machine's CPUs. A higher limit would limit nothing. */
  cpus: number;
}

/** A root file system that a container and its snapshots share. It is released when the last of them is. */
class Root {
  #users = 1;

  constructor(
    readonly layers: string[],
    /** Counting those of the engine's image. */
    readonly depth: number,
    private readonly free: () => Promise<void> | void,
  ) {}

  share(): Root {
    this.#users++;
    return this;
  }

  async release(): Promise<void> {
    if (--this.#users === 0) await this.free();
  }
}

/** How the holder knows each container. */
const channels = new WeakMap<RunningContainer, number>();

export async function startContainer(
  site: Site,
  spec: ContainerSpec,
  signal?: AbortSignal,
): Promise<RunningContainer> {
  signal?.throwIfAborted();
  const { layers, release } = await site.layers.ofImage(spec.image);
  return startOn(site, new Root(layers, spec.image.layers, release), spec, signal);
}

/** The container takes over one use of `root`. */
async function startOn(
  site: Site,
  root: Root,
  spec: ContainerSpec,
  signal?: AbortSignal,
): Promise<RunningContainer> {
  const { holder, layers } = site;
  const { cpus, memory, pids } = spec.resources;
  const storage = storageOf(spec.resources);
  const { container: other, ...sharing } = spec.beside ?? {};
  const beside = other && { ...sharing, sandbox: channels.get(other) };
  const stacks: Stack[] = [];
  let network: Lender | undefined;
  const release = async () => {
    for (const stack of stacks) stack.release();
    await Promise.all([root.release(), network?.remove()]);
  };
  try {
    const volumes: SandboxRequest["volumes"] = [];
    for (const { volume, path } of spec.mounts ?? []) {
      const stack = await layers.ofVolume(volume);
      stacks.push(stack);
      volumes.push({ layers: stack.layers, folder: stack.folder, path });
    }
    if (spec.bridged && !beside) network = await holder.lend(holder.image, { bridged: true });
    signal?.throwIfAborted();
    const start = guestStartOf(spec);
    const request: SandboxRequest = {
      ...{ layers: root.layers, volumes, scratch: spec.scratch, networkOf: network?.pid, beside },
      ...{ cpus: Math.min(cpus, site.cpus), memory, pids, storage },
      env: environmentOf(spec.image),
      ...start,
      // The supervisor of the tests traces them, and drops this capability before it starts them.
      capabilities: [...start.capabilities, ...(beside ? ["SYS_PTRACE"] : [])],
      allowsSetuid: spec.isSystem,
      shm: shmOf(spec.resources),
    };
    const sandbox = await HeldSandbox.start(holder, request, spec.role);
    let removal: Promise<void> | undefined;
    const running: RunningContainer = {
      id: `${holder.id.slice(0, 12)}-${sandbox.name}`,
      stdio: sandbox.stdio,
      unsaved: [],
      keepsHosts: true,
      checkStorage: () => sandbox.checkStorage(),
      snapshot: (limit, options) => snapshot(site, sandbox, root, limit, options),
      remove: () => (removal ??= sandbox.remove().then(release)),
    };
    channels.set(running, sandbox.channel);
    return running;
  } catch (error) {
    await release();
    throw error;
  }
}

async function snapshot(
  site: Site,
  sandbox: HeldSandbox,
  below: Root,
  limit: number,
  { signal, isLast }: SnapshotOptions = {},
): Promise<RootSnapshot> {
  signal?.throwIfAborted();
  checkRoomForLayer({ layers: below.depth });
  // The sandbox may end meanwhile, which would release its root.
  below.share();
  const layer = await sandbox.snapshot(limit, { isLast }).catch(async (error) => {
    await below.release();
    throw error;
  });
  const root = new Root([...below.layers, layer], below.depth + 1, async () => {
    await site.layers.drop(layer);
    await below.release();
  });
  let removal: Promise<void> | undefined;
  return {
    fork: (spec, signal) => startOn(site, root.share(), spec, signal),
    remove: () => (removal ??= root.release()),
  };
}
