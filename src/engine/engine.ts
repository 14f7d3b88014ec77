import { readFile } from "node:fs/promises";
import type Docker from "dockerode";
import type { EngineAddress } from "./address.js";
import { apiVersionFor, openClient } from "./client.js";
import { Containers } from "./containers.js";
import type { Host } from "./host.js";
import { onceOnHost } from "./host-lock.js";
import { Images } from "./images.js";
import { Inspector } from "./inspector.js";
import { markUsed } from "./last-use.js";
import { Volumes } from "./volumes.js";

export interface EngineInfo {
  host: string;
  /** What pointed to this engine. */
  source: string;
  product: "Docker" | "Podman";
  version: string;
  /** The version of the API that Proctor speaks with it. */
  apiVersion: string;
  /** In Go's spelling, such as `amd64`. */
  architecture: string;
  cpus: number;
  memory: number;
  /** How many processes and threads its machine can have. */
  pids: number;
  /** Limits that this engine says it cannot enforce. It may fail to enforce others too. */
  unenforced: string[];
}

/** How the engine confines a container by default. */
export interface Confinement {
  /** Its security options, such as `name=apparmor` and `name=rootless`. */
  options: string[];
  /** The name of its default OCI runtime. */
  runtime: string;
}

/** Linux's old default, for an engine whose machine cannot be asked. */
const FEWEST_PIDS = 32_768;

/** A Docker engine that answers. */
export class Engine {
  readonly containers: Containers;
  readonly images: Images;
  readonly volumes: Volumes;
  /** @internal */
  readonly inspector: Inspector;
  readonly #docker: Docker;

  private constructor(
    readonly host: Host,
    readonly info: EngineInfo,
    docker: Docker,
    /** @internal */
    readonly confinement: Confinement,
    /** @internal Whether it keeps images in containerd, where one name can stand for several platforms. */
    readonly hasContainerdStore: boolean,
  ) {
    this.#docker = docker;
    this.containers = new Containers(docker, info, confinement.runtime);
    this.images = new Images(docker, host, info.product === "Docker");
    this.inspector = new Inspector(docker);
    this.volumes = new Volumes(docker);
  }

  static async connect(host: Host, address: EngineAddress): Promise<Engine> {
    const { docker, about } = await openClient(address);
    if (about.Os !== "linux") throw new Error(`it runs ${about.Os} containers, and Proctor needs Linux ones`);
    const system = await docker.info();
    const enforced = { cpus: system.CpuCfsQuota, memory: system.MemoryLimit, pids: system.PidsLimit };
    const info: EngineInfo = {
      host: address.host,
      source: address.source,
      product: about.Components?.some(({ Name }) => Name.includes("Podman")) ? "Podman" : "Docker",
      version: about.Version,
      apiVersion: apiVersionFor(about),
      architecture: about.Arch,
      cpus: system.NCPU,
      memory: system.MemTotal,
      pids:
        (address.host.startsWith("unix:") &&
          Number(await readFile("/proc/sys/kernel/pid_max", "utf8").catch(() => 0))) ||
        FEWEST_PIDS,
      unenforced: Object.entries(enforced).flatMap(([limit, works]) => (works === false ? [limit] : [])),
    };
    const confinement = { options: system.SecurityOptions ?? [], runtime: system.DefaultRuntime ?? "runc" };
    const hasContainerdStore = String(system.DriverStatus).includes("io.containerd.snapshotter");
    return new Engine(host, info, docker, confinement, hasContainerdStore);
  }

  answers(): Promise<boolean> {
    return this.#docker.ping().then(
      () => true,
      () => false,
    );
  }

  /** Gives what `find` finds on this engine, or has one of all who ask `make` it. */
  async ensure<T>(name: string, find: () => Promise<T | undefined>, make: () => Promise<T>): Promise<T> {
    await markUsed(this.host, name);
    const key = `${this.info.host.slice(-60)}-${name.slice(-120)}`;
    return (await find()) ?? onceOnHost(this.host, key, async () => (await find()) ?? make());
  }

  /** Removes the containers, scratch volumes and snapshots of Proctor processes that have died. */
  async sweep(): Promise<void> {
    await this.containers.sweep();
    await Promise.all([this.volumes.sweep(), this.images.sweep()]);
  }
}
