import { AttachDecoder } from "../../engine/attach-decoder.js";
import { ProctorError } from "../../errors.js";
import type { Builder, Image } from "../../image/build-image.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../../image/guest-volume.js";
import { formatBytes, LIMITS } from "../../limits.js";
import type { Backend, ContainerSpec, RootSnapshot, RunningContainer } from "../backend.js";

/** The guest needs these to run commands as any user, to kill them, and to read and own their files. */
const CAPABILITIES = ["SETUID", "SETGID", "KILL", "CHOWN", "DAC_OVERRIDE", "FOWNER"];
/** Package managers and daemons expect root to have these. Docker's defaults also include NET_RAW and MKNOD. */
const FOR_SYSTEMS = ["FSETID", "SETFCAP", "SETPCAP", "NET_BIND_SERVICE", "SYS_CHROOT", "AUDIT_WRITE"];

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
  const { id, socket } = await engine.containers.start(
    {
      image: image.id,
      entrypoint: [GUEST, "serve"],
      labels: { "proctor.role": spec.role },
      capabilities: spec.isSystem ? [...CAPABILITIES, ...FOR_SYSTEMS] : CAPABILITIES,
      ...{ mounts, cpus, memory, pids, runtime, bridged, writable, scratch },
    },
    signal,
  );
  const unmounts = mounts.map(({ key, volume }) => noteMounted(key, volume));
  return {
    id,
    stdio: { socket, output: new AttachDecoder() },
    snapshot: (limit, signal) => commit(builder, id, image, limit, signal),
    remove({ isExiting }) {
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
  if (parent.layers >= LIMITS.layers) {
    const message = `A snapshot adds a layer to its image, and this one has the limit of ${LIMITS.layers}. Fork an earlier sandbox.`;
    throw new ProctorError("too_large", message);
  }
  if ((await containers.changedBytes(id)) > limit) {
    const message = `The sandbox's changes are over the limit of ${formatBytes(limit)} (environment.storage).`;
    throw new ProctorError("too_large", message, { blame: "agent" });
  }
  signal?.throwIfAborted();
  const image = { ...parent, ...(await containers.commit(id)), layers: parent.layers + 1 };
  return {
    fork: (spec, signal) => start(builder, { ...spec, image }, signal),
    remove: () => images.remove(image.name),
  };
}

/** Runs every sandbox as a container of the Docker engine. */
export function engineBackend(builder: Builder): Backend {
  return { start: (spec, signal) => start(builder, spec, signal) };
}
