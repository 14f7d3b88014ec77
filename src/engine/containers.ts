import { randomBytes } from "node:crypto";
import { once } from "node:events";
import type { Duplex, Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import type Docker from "dockerode";
import pLimit from "p-limit";
import { messageOf, ProctorError } from "../errors.js";
import { unlessAborted } from "../unless-aborted.js";
import { engineCall, statusOf, unlessMissing } from "./client.js";
import { hasDefaultBridge } from "./default-bridge.js";
import { isAbandoned, type Labels, OWNER, ownedLabels, SNAPSHOT } from "./labels.js";

export interface VolumeMount {
  volume: string;
  path: string;
}

export interface ContainerSpec {
  /** The default is one that the engine makes up. */
  name?: string;
  image: string;
  entrypoint: string[];
  labels: Labels;
  /** Always read-only. */
  mounts: VolumeMount[];
  capabilities: string[];
  /** Whether programs such as sudo can give a user more rights. */
  allowsSetuid?: boolean;
  /** The size of /dev/shm in bytes. */
  shm?: number;
  cpus: number;
  memory: number;
  pids: number;
  /** An OCI runtime that the engine knows, such as `runsc`. */
  runtime?: string;
  /** Whether that runtime, or else the default one, is gVisor. */
  isGvisor?: boolean;
  /** Whether it joins the engine's default network. Otherwise it has none. */
  bridged?: boolean;
  /** With these, its root is read-only, and they are folders in memory. */
  writable?: string[];
  /** A folder in memory, for root alone. */
  scratch?: string;
  /** Called once it exists, and before it starts. */
  prepare?(id: string): Promise<void>;
  /** @internal Settings that override the ones above, for the containers of the direct backend. */
  overrides?: Docker.HostConfig & { CgroupnsMode?: "private" };
}

export interface AttachedContainer {
  id: string;
  /** Writes go to stdin. Reads are stdout and stderr in Docker's multiplexed framing. */
  socket: Duplex;
}

interface EngineFacts {
  product: string;
  cpus: number;
  unenforced: string[];
}

// More at once is no faster, and many at once make the engine lose track of its shims.
const STARTS_AT_ONCE = 6;
const REMOVALS_AT_ONCE = 4;
const EXIT_PATIENCE_MS = 3000;
const UNKNOWN_RUNTIME = /(unknown|invalid) runtime/i;

export class Containers {
  readonly #docker: Docker;
  readonly #engine: EngineFacts;
  /** The default one. */
  readonly #runtime: string;
  readonly #starts = pLimit(STARTS_AT_ONCE);
  readonly #removals = pLimit(REMOVALS_AT_ONCE);

  /** @internal */
  constructor(docker: Docker, engine: EngineFacts, runtime: string) {
    this.#runtime = runtime;
    this.#docker = docker;
    this.#engine = engine;
  }

  /** Starts a container which removes itself once its stdin closes and it exits. */
  start(spec: ContainerSpec, signal?: AbortSignal): Promise<AttachedContainer> {
    return this.#starts(async () => {
      signal?.throwIfAborted();
      this.#checkRuntime(spec);
      if (spec.bridged) await this.#requireBridge();
      const container = await engineCall(
        "create a container",
        this.#docker.createContainer(this.#optionsOf(spec)).catch((error) => {
          if (!spec.runtime || !UNKNOWN_RUNTIME.test(messageOf(error))) throw error;
          const message = `The engine has no runtime ${spec.runtime}. Correct environment.runtime, or register that runtime with the engine.`;
          throw new ProctorError("bad_task", message, { cause: error });
        }),
      );
      let socket: Duplex | undefined;
      try {
        await spec.prepare?.(container.id);
        // An empty body: the client would otherwise send these options down the container's stdin.
        const query = { stream: true, stdin: true, stdout: true, stderr: true };
        const attach = container.attach({ hijack: true, _query: query, _body: {} } as object);
        socket = (await engineCall("attach to a container", attach)) as Duplex;
        // Until the caller listens, a broken connection must not be an uncaught error.
        socket.on("error", () => {});
        await engineCall("start a container", container.start());
        return { id: container.id, socket };
      } catch (error) {
        socket?.destroy();
        await this.remove(container.id).catch(() => {});
        throw error;
      }
    });
  }

  /** Podman would start the container with its default runtime, and say nothing. */
  #checkRuntime({ runtime }: ContainerSpec): void {
    if (this.#engine.product !== "Podman" || !runtime || runtime === this.#runtime) return;
    const message = `Podman's API cannot choose a runtime, so environment.runtime cannot be ${runtime}. Remove that setting, or make ${runtime} Podman's default in place of ${this.#runtime}.`;
    throw new ProctorError("bad_task", message);
  }

  /** An engine without one would start the container with no network, and say nothing. */
  async #requireBridge(): Promise<void> {
    const networks = await engineCall("list networks", this.#docker.listNetworks());
    if (hasDefaultBridge(networks)) return;
    const message =
      "`network: bridge` needs an engine with a bridge network, and this one has none. Use `open` or `allow`.";
    throw new ProctorError("bad_request", message);
  }

  #optionsOf(spec: ContainerSpec): Docker.ContainerCreateOptions {
    const { cpus, unenforced } = this.#engine;
    // An engine may refuse a container with a limit that it cannot enforce. Zero is no limit.
    const limit = (name: string, amount: number) => (unenforced.includes(name) ? 0 : amount);
    const body: Docker.ContainerCreateOptions = {
      Image: spec.image,
      Entrypoint: spec.entrypoint,
      Cmd: [],
      User: "0:0",
      WorkingDir: "/",
      Hostname: "sandbox",
      Labels: ownedLabels(spec.labels),
      Healthcheck: { Test: ["NONE"] },
      OpenStdin: true,
      StdinOnce: true,
      AttachStdin: true,
      StopSignal: "SIGKILL",
      // Disabling networking speeds up start-up, but the guest then has to write /etc/hosts.
      NetworkDisabled: !spec.bridged && !spec.writable,
      HostConfig: {
        AutoRemove: true,
        Init: false,
        NetworkMode: spec.bridged ? "bridge" : "none",
        IpcMode: "private",
        // Any other driver would write the whole pipe to disk.
        LogConfig: { Type: "none", Config: {} },
        Mounts: spec.mounts.map(({ volume, path }) => ({
          Type: "volume",
          Source: volume,
          Target: path,
          ReadOnly: true,
        })),
        CapDrop: ["ALL"],
        CapAdd: spec.capabilities,
        SecurityOpt: spec.allowsSetuid ? [] : ["no-new-privileges"],
        ShmSize: spec.shm,
        // The engine refuses a limit above what it has, which would limit nothing anyway.
        NanoCpus: limit("cpus", Math.round(Math.min(spec.cpus, cpus) * 1e9)),
        Memory: limit("memory", spec.memory),
        MemorySwap: limit("memory", spec.memory),
        // The cgroup counts gVisor's own threads, and gVisor dies at that limit. Its kernel has to refuse a process first.
        PidsLimit: limit("pids", spec.isGvisor && spec.pids > 0 ? 4 * spec.pids + 256 : spec.pids),
        ...(spec.isGvisor &&
          spec.pids > 0 && { Ulimits: [{ Name: "nproc", Soft: spec.pids, Hard: spec.pids }] }),
        Runtime: spec.runtime,
        ...(spec.scratch && { Tmpfs: { [spec.scratch]: "mode=0700,nosuid,nodev" } }),
        ...(spec.writable && {
          ReadonlyRootfs: true,
          Tmpfs: Object.fromEntries(spec.writable.map((path) => [path, "exec,nosuid,nodev"])),
          // Its /etc/resolv.conf is read-only, and would otherwise be a copy of the machine's.
          ...(!spec.bridged && { Dns: ["198.18.0.2"], DnsSearch: ["."] }),
          ExtraHosts: ["sandbox:127.0.0.1"],
          // A closed connection must leave nothing for the next rollout to find.
          Sysctls: { "net.ipv4.tcp_max_tw_buckets": "0" },
        }),
        ...spec.overrides,
      },
    };
    return { _query: spec.name ? { name: spec.name } : {}, _body: body } as Docker.ContainerCreateOptions;
  }

  /** Resolves once the container is gone, whoever removes it. One that `isExiting` has a moment to do so itself. */
  async remove(id: string, isExiting = false): Promise<void> {
    const container = this.#docker.getContainer(id);
    if (isExiting && (await this.#removesItself(container))) return;
    const removal = async () => {
      for (let tries = 1; ; tries++) {
        try {
          await unlessMissing(container.remove({ force: true, v: true }));
          return;
        } catch (error) {
          // 409: the engine is already removing it.
          if (statusOf(error) !== 409 || tries === 600) throw error;
          await sleep(Math.min(5 * tries, 100));
        }
      }
    };
    return this.#removals(() => engineCall("remove a container", removal()));
  }

  /** A wait that the engine gets just as the container goes is never answered, so it must be cut off. */
  async #removesItself(container: Docker.Container): Promise<boolean> {
    const patience = new AbortController();
    const timer = setTimeout(() => patience.abort(), EXIT_PATIENCE_MS);
    const waiting = unlessMissing(container.wait({ condition: "removed", abortSignal: patience.signal }));
    return unlessAborted(waiting, patience.signal)
      .then(
        () => true,
        () => false,
      )
      .finally(() => clearTimeout(timer));
  }

  /** The size of the files that differ from its image. With the containerd store, holes are not counted. */
  async changedBytes(id: string): Promise<number> {
    const inspecting = this.#docker.getContainer(id).inspect({ size: true } as object);
    return ((await engineCall("measure a container", inspecting)) as { SizeRw?: number }).SizeRw ?? 0;
  }

  /** Unpacks a tar in a folder of a container. */
  async unpack(id: string, path: string, archive: Readable): Promise<void> {
    // Podman would otherwise give every file to the image's user.
    await engineCall(
      `write to ${path}`,
      this.#docker.getContainer(id).putArchive(archive, { path, copyUIDGID: false }),
    );
  }

  /** Starts a program as root in a container, and waits for its first output. Disposing of it ends its input. */
  async holdProgram(id: string, argv: string[]): Promise<AsyncDisposable> {
    const streams = { AttachStdin: true, AttachStdout: true, AttachStderr: true };
    const start = async () => {
      const exec = await this.#docker.getContainer(id).exec({ ...streams, Cmd: argv, User: "0:0" });
      return exec.start({ hijack: true, stdin: true });
    };
    const socket = await engineCall(`start ${argv.join(" ")}`, start());
    const ended = once(socket, "end").catch(() => {});
    await Promise.race([ended, once(socket, "data").catch(() => {})]);
    return {
      async [Symbol.asyncDispose]() {
        socket.on("error", () => {}).end();
        await Promise.race([ended, sleep(EXIT_PATIENCE_MS, undefined, { ref: false })]);
        socket.destroy();
      },
    };
  }

  /** Makes an image of a container's files, but for its mounts. The container is paused meanwhile, unless `pause` is off. */
  async commit(id: string, { pause = true } = {}): Promise<{ id: string; name: string }> {
    const [repo, tag] = ["proctor/snapshot", randomBytes(12).toString("hex")];
    const request = {
      _query: { container: id, repo, tag, pause },
      _body: { Labels: ownedLabels({ [SNAPSHOT]: tag }) },
    };
    const made = await engineCall("take a snapshot", this.#docker.getContainer(id).commit(request));
    return { id: (made as { Id: string }).Id, name: `${repo}:${tag}` };
  }

  /** Fills a volume through a container of `image` that never starts: from a tar, or with a folder of the image. */
  async fillVolume(volume: string, image: string, content: Readable | string): Promise<void> {
    // When Docker creates a container, it copies what the image has at a mount into a volume that is empty.
    const path = typeof content === "string" ? content : "/volume";
    const copier = await engineCall(
      "create a container",
      this.#docker.createContainer({
        Image: image,
        Entrypoint: ["/never-started"],
        Labels: ownedLabels({ "proctor.role": "copier" }),
        NetworkDisabled: true,
        HostConfig: { NetworkMode: "none", Mounts: [{ Type: "volume", Source: volume, Target: path }] },
      }),
    );
    try {
      if (typeof content !== "string") await this.unpack(copier.id, path, content);
    } finally {
      await this.remove(copier.id);
    }
  }

  /** Removes what a dead process left. A running sandbox needs none of this: it ends with its pipe. */
  async sweep(): Promise<void> {
    const status = ["created", "exited", this.#engine.product === "Podman" ? "stopped" : "dead"];
    const filters = { label: [OWNER], status };
    const idle = await engineCall("list containers", this.#docker.listContainers({ all: true, filters }));
    // A user's container inherits the owner label from an image of ours, but has no role.
    const left = idle.filter(
      ({ Labels, Created }) => Labels["proctor.role"] && isAbandoned(Labels, Created * 1000),
    );
    await Promise.allSettled(left.map(({ Id }) => this.remove(Id)));
  }

  /** The ids of the images, and the names of the volumes, that any container has. */
  async inUse(): Promise<Set<string>> {
    const all = await engineCall("list containers", this.#docker.listContainers({ all: true }));
    return new Set(
      all.flatMap(({ ImageID, Mounts }) => [ImageID, ...(Mounts ?? []).map(({ Name = "" }) => Name)]),
    );
  }

  async count(): Promise<number> {
    const filters = { label: [OWNER, "proctor.role"] };
    return (await engineCall("list containers", this.#docker.listContainers({ all: true, filters }))).length;
  }
}
