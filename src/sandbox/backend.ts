import type { Duplex } from "node:stream";
import { ProctorError } from "../errors.js";
import type { Image } from "../image/build-image.js";
import type { Volume } from "../image/filled-volume.js";
import { formatBytes, LIMITS, MiB } from "../limits.js";
import { defaultEnvironment, type EnvironmentConfig } from "../task/config.js";

export type ResourceLimits = Pick<EnvironmentConfig, "cpus" | "memory" | "pids" | "runtime" | "shm"> & {
  /** The bytes that a container may write. One that writes more is ended with `too_large`. */
  storage?: number;
};

/** The engine's default, for an image that sets no PATH. */
export const DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
export const HOSTS = "127.0.0.1\tlocalhost sandbox\n::1\tlocalhost ip6-localhost ip6-loopback\n";

/** Everything about a container that is fixed when it starts. */
export interface ContainerSpec {
  image: Image;
  role: "agent" | "grader" | "bridge" | "service";
  resources: ResourceLimits;
  /** Volumes to mount read-only, in addition to the guest's. */
  mounts?: { volume: Volume; path: string }[];
  /** Whether it joins the engine's default network. Otherwise it has only a loopback interface. */
  bridged?: boolean;
  /** Whether its guest sets up the network namespace for programs that ignore the proxy. It excludes `bridged`. */
  redirects?: boolean;
  /** For a container that is reused: its root is read-only, and these folders are in memory. */
  writable?: string[];
  /** A folder in memory that only root can enter. */
  scratch?: string;
  /** Whether root gets the capabilities that package managers and daemons need, and setuid programs work. */
  isSystem?: boolean;
  /** For a grader, on a backend that `shares`. The other container's processes can neither see its own nor reach its own paths. */
  beside?: Sharing;
}

/** How a grader shares a running container: its files, its network and a view of its processes. */
export interface Sharing {
  container: RunningContainer;
  /** The paths for which the grader has its own version, which starts as the image's. A folder's ends with a slash. */
  own: string[];
  /** Folders inside those that it shares after all. */
  shared: string[];
  /** Whether the shared container is used again afterwards. */
  lasts: boolean;
}

/** The guest needs these to run commands as any user, to kill them, and to read and own their files. */
const CAPABILITIES = ["SETUID", "SETGID", "KILL", "CHOWN", "DAC_OVERRIDE", "FOWNER"];
/** Package managers and daemons expect root to have these. Docker's defaults also include NET_RAW and MKNOD. */
const FOR_SYSTEMS = ["FSETID", "SETFCAP", "SETPCAP", "NET_BIND_SERVICE", "SYS_CHROOT", "AUDIT_WRITE"];

export function capabilitiesOf({ isSystem }: Pick<ContainerSpec, "isSystem">): string[] {
  return isSystem ? [...CAPABILITIES, ...FOR_SYSTEMS] : CAPABILITIES;
}

/**
 * The capabilities and the arguments with which `guest serve` starts. To redirect connections it is lent two more
 * capabilities, which it drops for good before it reads its first request (images/guest/redirect.go).
 */
export function guestStartOf(spec: ContainerSpec): { capabilities: string[]; arguments: string[] } {
  const kept = capabilitiesOf(spec);
  if (!spec.redirects || spec.bridged) return { capabilities: kept, arguments: [] };
  const lent = ["NET_ADMIN", "SETPCAP"].filter((name) => !kept.includes(name));
  return { capabilities: [...kept, ...lent], arguments: ["--redirect", ...lent] };
}

/** The size of /dev/shm. Its files count as memory, so by default they can take half of that, or Docker's 64 MiB. */
export function shmOf({ shm, memory }: ResourceLimits): number {
  return shm ?? Math.max(64 * MiB, Math.floor(memory / 2));
}

/** The storage limit. A container that was given none, such as a bridge, has a task's default. */
export function storageOf({ storage }: ResourceLimits): number {
  return storage ?? defaultEnvironment().storage;
}

export function overStorage(limit: number, role = "agent", isEnded = false): ProctorError {
  const [owner, setting] =
    role === "grader" ? ["grader", "twice environment.storage"] : ["sandbox", "environment.storage"];
  const message = `The ${owner}'s changes are over the limit of ${formatBytes(limit)} (${setting})${isEnded ? ", so it was ended" : ""}.`;
  return new ProctorError("too_large", message, {
    blame: role === "agent" || role === "grader" ? role : "task",
  });
}

export function checkRoomForLayer({ layers }: Pick<Image, "layers">): void {
  if (layers < LIMITS.layers) return;
  const message = `A snapshot adds a layer to its image, and this one has the limit of ${LIMITS.layers}. Fork an earlier sandbox.`;
  throw new ProctorError("too_large", message);
}

/**
 * The guest's standard streams. Writes to `socket` go to its stdin, and the guest exits when that closes.
 * A backend that knows why a container ended destroys the socket with a `ProctorError`.
 */
export interface GuestStdio {
  socket: Duplex;
  /** Splits what is read from `socket` into stdout and stderr. */
  output: { decode(chunk: Buffer): Iterable<{ isStdout: boolean; data: Buffer }> };
}

/** Starts containers. Commands, files and connections all go through the guest, so a backend knows nothing of them. */
export interface Backend {
  /** The processes and threads that an idle container takes from the machine. */
  readonly pidsEach: number;
  /** Whether a container is slow enough to start that resetting a used one is worthwhile. */
  readonly reuses: boolean;
  /** Whether it can start a grader `beside` another container. */
  readonly shares: boolean;
  /** Makes a volume ahead of its first use. */
  prepare(volume: Volume): Promise<void>;
  /** Makes an image's top layer. It is absent if the engine has to build every layer. */
  keepLayer?(image: Image): Promise<void>;
  /** Starts a container whose first process is `guest serve`, as root. If it rejects, nothing is left behind. */
  start(spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer>;
  /** How often it has lost all of its containers at once, while the engine stayed up. */
  readonly losses?: number;
  /** Frees what it keeps for containers to come and has not used since a time, given in milliseconds. */
  trim?(unusedSince: number): Promise<void>;
  /** Frees everything once its last container has ended. A later `start` still works. */
  close?(): Promise<void>;
}

export interface RunningContainer {
  readonly id: string;
  readonly stdio: GuestStdio;
  /** The folders that it can write but that a snapshot leaves out. */
  readonly unsaved: string[];
  /** Whether /etc/hosts is filled in already, and is saved in snapshots. Otherwise the guest has to write it. */
  readonly keepsHosts: boolean;
  /** Rejects, and ends the container, if it is over its storage limit now. */
  checkStorage(): Promise<void>;
  /**
   * Saves the root file system, without the `unsaved` folders. It rejects
   * with `too_large` if more than `limit` bytes differ from the image.
   */
  snapshot(limit: number, options?: SnapshotOptions): Promise<RootSnapshot>;
  /** Resolves once the container is gone. `isExiting` says that the guest has been told to exit. */
  remove(options: { isExiting: boolean }): Promise<void>;
}

export interface SnapshotOptions {
  /** The container is not needed afterwards, so the backend may end it instead of copying its files. */
  isLast?: boolean;
  signal?: AbortSignal;
}

/** A container's root file system at one moment. It outlives that container. */
export interface RootSnapshot {
  /** Whether it keeps only what a tar layer can. The container must then live on, so that its guest can record the rest. */
  readonly isLossy?: boolean;
  /** Starts an independent container with these files in place of the image's, and none of the processes. */
  fork(spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer>;
  /** Frees the snapshot. The caller removes its forks first. */
  remove(): Promise<void>;
}
