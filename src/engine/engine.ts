import { readFile } from "node:fs/promises";
import type Docker from "dockerode";
import type { EngineAddress } from "./address.js";
import { openClient } from "./client.js";
import { Containers } from "./containers.js";
import type { Host } from "./host.js";
import { onceOnHost } from "./host-lock.js";
import { Images } from "./images.js";
import { markUsed } from "./last-use.js";
import { Volumes } from "./volumes.js";

export interface EngineInfo {
  host: string;
  /** What pointed to this engine. */
  source: string;
  version: string;
  apiVersion: string;
  /** In Go's spelling, such as `amd64`. */
  architecture: string;
  cpus: number;
  memory: number;
  /** How many processes and threads its machine can have. */
  pids: number;
  /** Limits that this engine cannot enforce. */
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
  readonly #docker: Docker;

  private constructor(
    readonly host: Host,
    readonly info: EngineInfo,
    docker: Docker,
    hasBuildKit: boolean,
    /** @internal */
    readonly confinement: Confinement,
  ) {
    this.#docker = docker;
    this.containers = new Containers(docker, info.cpus);
    this.images = new Images(docker, hasBuildKit);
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
      version: about.Version,
      apiVersion: about.ApiVersion,
      architecture: about.Arch,
      cpus: system.NCPU,
      memory: system.MemTotal,
      pids:
        (address.host.startsWith("unix:") &&
          Number(await readFile("/proc/sys/kernel/pid_max", "utf8").catch(() => 0))) ||
        FEWEST_PIDS,
      unenforced: Object.entries(enforced).flatMap(([limit, works]) => (works === false ? [limit] : [])),
    };
    const isPodman = about.Components?.some(({ Name }) => Name.includes("Podman")) ?? false;
    const confinement = { options: system.SecurityOptions ?? [], runtime: system.DefaultRuntime ?? "runc" };
    return new Engine(host, info, docker, !isPodman, confinement);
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
