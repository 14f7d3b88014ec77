import { AttachDecoder } from "../../engine/attach-decoder.js";
import type { Builder, Image } from "../../image/build-image.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../../image/guest-volume.js";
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

async function start(builder: Builder, spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer> {
  const { engine } = builder;
  const volumes = [{ volume: (await guestFiles(builder)).volume, path: GUEST_MOUNT }, ...(spec.mounts ?? [])];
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
  const { id, socket } = await engine.containers.start(
    {
      image: image.id,
      entrypoint: [GUEST, "serve", ...guest.arguments],
      labels: { "proctor.role": spec.role },
      capabilities: guest.capabilities,
      allowsSetuid: spec.isSystem,
      shm: shmOf(spec.resources),
      ...{ mounts, cpus, memory, pids, runtime, bridged, writable, scratch },
    },
    signal,
  );
  const unmounts = mounts.map(({ key, volume }) => noteMounted(key, volume));
  const checkStorage = async () => {
    // A reused container can write only to memory. Measuring fails if files vanish meanwhile, which proves nothing.
    if (writable || (await engine.containers.changedBytes(id).catch(() => 0)) <= storage) return;
    const error = overStorage(storage, spec.role);
    socket.destroy(error);
    throw error;
  };
  const stopWatching = watchStorage(checkStorage);
  return {
    id,
    keepsHosts: false,
    checkStorage,
    stdio: { socket, output: new AttachDecoder() },
    unsaved: [...(writable ?? []), ...image.volumes],
    snapshot: (limit, options) => commit(builder, id, image, limit, options?.signal),
    remove({ isExiting }) {
      stopWatching();
      for (const unmount of unmounts.splice(0)) unmount();
      return engine.containers.remove(id, isExiting);
    },
  };
}

/** Saves a container as an image with one more layer. The engine pauses the container meanwhile. */
async function commit(
  builder: Builder,
  id: string,
  parent: Image,
  limit: number,
  signal?: AbortSignal,
): Promise<RootSnapshot> {
  const { containers, images } = builder.engine;
  checkRoomForLayer(parent);
  if ((await containers.changedBytes(id)) > limit) throw overStorage(limit);
  signal?.throwIfAborted();
  const image = { ...parent, ...(await containers.commit(id)), layers: parent.layers + 1 };
  return {
    isLossy: true,
    fork: (spec, signal) => start(builder, { ...spec, image }, signal),
    remove: () => images.remove(image.name),
  };
}

/** Runs every sandbox as a container of the Docker engine. */
export function engineBackend(builder: Builder): Backend {
  return {
    pidsEach: ENGINE_PIDS_EACH,
    reuses: true,
    shares: false,
    prepare: async (volume) => void (await volume.ensure(builder.engine)),
    start: (spec, signal) => start(builder, spec, signal),
  };
}
