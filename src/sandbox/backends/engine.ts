import pLimit from "p-limit";
import { AttachDecoder } from "../../engine/attach-decoder.js";
import { statusOf } from "../../engine/client.js";
import { ProctorError } from "../../errors.js";
import type { Builder } from "../../image/build-image.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../../image/guest-volume.js";
import { formatBytes } from "../../limits.js";
import { packTree } from "../../tree/pack-tree.js";
import { fileOf, placedUnder } from "../../tree/tree.js";
import {
  type Backend,
  type ContainerSpec,
  checkRoomForLayer,
  guestStartOf,
  overStorage,
  type RootSnapshot,
  type RunningContainer,
  shmOf,
  storageOf,
} from "../backend.js";
import type { PipeStdio } from "../pipe.js";
import { checkSnapshotsWork, isGvisor, isUsualRuntime, unenforcedLimits } from "./engine-trial.js";
import { watchStorage } from "./storage-watch.js";

/** The threads of a shim and of a guest. */
export const ENGINE_PIDS_EACH = 22;

/** The engine never removes a volume that is mounted, so there is no need to ask whether these still exist. */
const mounted = new Map<string, { name: string; users: number }>();

/** Records that a volume is mounted, and returns the function that ends the record. */
function noteMounted(key: string, name: string): () => void {
  const entry = mounted.get(key) ?? { name, users: 0 };
  mounted.set(key, entry);
  entry.users++;
  return () => void (--entry.users === 0 && mounted.delete(key));
}

/** A runtime with a kernel of its own, such as gVisor, is killed as a whole when a program in it takes too much memory. */
async function explainEnd({ engine }: Builder, id: string, { role, resources }: ContainerSpec) {
  const { status, isOutOfMemory } = await engine.inspector.ending(id);
  if (!isOutOfMemory) return status;
  const message = `The ${role === "agent" ? "sandbox" : role} ran out of memory, which is limited to ${formatBytes(resources.memory)}, and its runtime ended it.`;
  return new ProctorError("too_large", message, {
    blame: role === "agent" || role === "grader" ? role : "task",
  });
}

/** gVisor replaces a /tmp that is empty or missing with a folder in memory, which no snapshot would have. */
async function keepTmpOnDisk({ engine: { containers } }: Builder, id: string): Promise<void> {
  const marker = fileOf(".proctor", "");
  await containers.unpack(id, "/tmp", packTree([marker])).catch(async (error) => {
    // A /tmp that is no folder is not replaced.
    if (statusOf(error.cause) === 400) return;
    if (statusOf(error.cause) !== 404) throw error;
    const tree = [{ type: "folder" as const, path: "tmp", mode: 0o1777 }, ...placedUnder("tmp", [marker])];
    await containers.unpack(id, "/", packTree(tree));
  });
}

async function start(builder: Builder, spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer> {
  const { engine } = builder;
  const volumes = [
    { volume: (await guestFiles(builder, spec.image)).volume, path: GUEST_MOUNT },
    ...(spec.mounts ?? []),
  ];
  const mounts = await Promise.all(
    volumes.map(async ({ volume, path }) => {
      const key = `${engine.info.host} ${volume.name}`;
      return { key, volume: mounted.get(key)?.name ?? (await volume.ensure(engine)), path };
    }),
  );
  const { image, bridged, writable, scratch } = spec;
  const { cpus, memory, pids, runtime } = spec.resources;
  const storage = storageOf(spec.resources);
  const guest = guestStartOf(spec);
  await unenforcedLimits(builder, runtime);
  const { id, socket } = await engine.containers.start(
    {
      image: image.id,
      entrypoint: [GUEST, "serve", ...guest.arguments],
      labels: { "proctor.role": spec.role },
      capabilities: guest.capabilities,
      allowsSetuid: spec.isSystem,
      shm: shmOf(spec.resources),
      ...(isGvisor(engine, runtime) && { isGvisor: true, prepare: (id) => keepTmpOnDisk(builder, id) }),
      ...{ mounts, cpus, memory, pids, runtime, bridged, writable, scratch },
    },
    signal,
  );
  const unmounts = mounts.map(({ key, volume }) => noteMounted(key, volume));
  const checkStorage = async () => {
    // A reused container can write only to memory. Measuring fails if files vanish meanwhile, which proves nothing.
    if (writable || (await engine.containers.changedBytes(id).catch(() => 0)) <= storage) return;
    const error = overStorage(storage, spec.role, true);
    socket.destroy(error);
    throw error;
  };
  const stopWatching = watchStorage(checkStorage);
  const stdio: PipeStdio = { socket, output: new AttachDecoder() };
  if (!isUsualRuntime(engine, runtime))
    stdio.explainEnd = () => explainEnd(builder, id, spec).catch(() => undefined);
  return {
    id,
    keepsHosts: false,
    checkStorage,
    stdio,
    unsaved: [...(writable ?? []), ...image.volumes],
    snapshot: (limit, options) => commit(builder, id, spec, limit, options?.signal),
    remove({ isExiting }) {
      stopWatching();
      for (const unmount of unmounts.splice(0)) unmount();
      return engine.containers.remove(id, isExiting);
    },
  };
}

/** If a snapshot and its child are removed at once, the containerd store keeps the parent for good. */
const inTurn = pLimit(1);

/** Saves a container as an image with one more layer. Its processes are paused meanwhile. */
async function commit(
  builder: Builder,
  id: string,
  { image: parent, resources }: ContainerSpec,
  limit: number,
  signal?: AbortSignal,
): Promise<RootSnapshot> {
  const { containers, images } = builder.engine;
  checkRoomForLayer(parent);
  await checkSnapshotsWork(builder, resources.runtime);
  if ((await containers.changedBytes(id)) > limit) throw overStorage(limit);
  signal?.throwIfAborted();
  // Pausing takes a cgroup, and a rootless engine that cannot limit memory may have none.
  const pause = !(await unenforcedLimits(builder, resources.runtime)).includes("memory");
  await using _frozen = pause ? undefined : await containers.holdProgram(id, [GUEST, "freeze"]);
  const image = { ...parent, ...(await containers.commit(id, { pause })), layers: parent.layers + 1 };
  const remove = () => images.remove(image.name);
  return {
    isLossy: true,
    fork: (spec, signal) => start(builder, { ...spec, image }, signal),
    remove: () => (builder.engine.hasContainerdStore ? inTurn(remove) : remove()),
  };
}

export function isEngineContainer({ stdio }: RunningContainer): boolean {
  return stdio.output instanceof AttachDecoder;
}

/** Runs every sandbox as a container of the Docker engine. */
export function engineBackend(builder: Builder, runtime?: string): Backend {
  const { engine } = builder;
  return {
    pidsEach: ENGINE_PIDS_EACH,
    // Podman and gVisor allow keyrings, which no reset can clear, so none of their containers could be used twice.
    reuses: engine.info.product === "Docker" && isUsualRuntime(engine, runtime),
    shares: false,
    prepare: async (volume) => void (await volume.ensure(engine)),
    start: (spec, signal) => start(builder, spec, signal),
  };
}
