import type { Duplex } from "node:stream";
import type { Image } from "../image/build-image.js";
import type { Volume } from "../image/filled-volume.js";
import type { EnvironmentConfig } from "../task/config.js";

export type ResourceLimits = Pick<EnvironmentConfig, "cpus" | "memory" | "pids" | "runtime">;

/** Everything about a container that is fixed when it starts. */
export interface ContainerSpec {
  image: Image;
  role: "agent" | "grader" | "bridge" | "service";
  resources: ResourceLimits;
  /** Volumes to mount read-only, in addition to the guest's. */
  mounts?: { volume: Volume; path: string }[];
  /** Whether it joins the engine's default network. Otherwise it has only a loopback interface. */
  bridged?: boolean;
  /** For a container that is reused: its root is read-only, and these folders are in memory. */
  writable?: string[];
  /** A folder in memory that only root can enter. */
  scratch?: string;
  /** Whether root gets the capabilities that package managers and daemons need. */
  isSystem?: boolean;
}

/** The guest's standard streams. Writes to `socket` go to its stdin, and the guest exits when that closes. */
export interface GuestStdio {
  socket: Duplex;
  /** Splits what is read from `socket` into stdout and stderr. */
  output: { decode(chunk: Buffer): Iterable<{ isStdout: boolean; data: Buffer }> };
}

/** Starts containers. Commands, files and connections all go through the guest, so a backend knows nothing of them. */
export interface Backend {
  /** Starts a container whose first process is `guest serve`, as root. If it rejects, nothing is left behind. */
  start(spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer>;
}

export interface RunningContainer {
  readonly id: string;
  readonly stdio: GuestStdio;
  /**
   * Saves the root file system, without volumes and in-memory folders. The container keeps running. It rejects
   * with `too_large` if more than `limit` bytes differ from the image.
   */
  snapshot(limit: number, signal?: AbortSignal): Promise<RootSnapshot>;
  /** Resolves once the container is gone. `isExiting` says that the guest has been told to exit. */
  remove(options: { isExiting: boolean }): Promise<void>;
}

/** A container's root file system at one moment. It outlives that container. */
export interface RootSnapshot {
  /** Starts an independent container with these files in place of the image's, and none of the processes. */
  fork(spec: ContainerSpec, signal?: AbortSignal): Promise<RunningContainer>;
  /** Frees the snapshot. The caller removes its forks first. */
  remove(): Promise<void>;
}
