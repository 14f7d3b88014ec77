import { posix } from "node:path";
import { pipeline } from "node:stream/promises";
import { z } from "zod";
import type { VolumeMount } from "../engine/containers.js";
import type { Engine } from "../engine/engine.js";
import { ProctorError } from "../errors.js";
import type { Builder, Image } from "../image/build-image.js";
import { GUEST, GUEST_MOUNT, guestFiles } from "../image/guest-volume.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { EnvironmentConfig } from "../task/config.js";
import type { Network } from "../task/network.js";
import { ClippedOutput } from "./clipped-output.js";
import { type Command, type CommandOptions, checkCommand, type ExecResult } from "./command.js";
import { CommandChannel, type Consumer, type SpawnRequest } from "./command-channel.js";
import { type Bytes, chunksOf, SandboxFiles } from "./files.js";
import { FRAME } from "./frames.js";
import { Pipe } from "./pipe.js";
import { inputOf, SandboxProcess } from "./process.js";
import { type Decision, ownHosts, proxyVariables, serveProxy } from "./proxy.js";

/** To run commands as any user, to end them, and to read and own their files. */
const CAPABILITIES = ["SETUID", "SETGID", "KILL", "CHOWN", "DAC_OVERRIDE", "FOWNER"];
const HOSTS = "127.0.0.1\tlocalhost sandbox\n::1\tlocalhost ip6-localhost ip6-loopback\n";
/** If the control plane dies, its guests exit this many seconds apart. */
const EXIT_SPACING = 0.1;
const Greeting = z.object({ clock: z.int() });

export const ROOT = "0:0";

export interface SandboxSpec {
  id?: string;
  image: Image;
  role: "agent" | "grader" | "bridge";
  resources: Pick<EnvironmentConfig, "cpus" | "memory" | "pids" | "runtime">;
  mounts?: VolumeMount[];
  /** For every command, over the image's own. */
  env?: Record<string, string>;
  /** The default is none. */
  network?: Network;
  /** Hears of each connection that the proxy allows or denies. */
  onConnection?(decision: Decision): void;
  /** Seconds until it is removed, whatever it is doing. Zero is never. */
  ttl: number;
  signal?: AbortSignal;
}

export interface ExecOptions extends CommandOptions {
  stdin?: Bytes;
  /** Of the result's outputs. With `base64` they are exact. */
  encoding?: "utf8" | "base64";
  /** Bytes to keep of each output. */
  keep?: number;
  signal?: AbortSignal;
}

let live = 0;

/**
 * One running container, driven through its guest.
 *
 * @example
 * await using sandbox = await proctor.startSandbox({ image: "proctor/base" });
 * const { stdout } = await sandbox.exec("echo hello", { timeout: 5 });
 */
export class Sandbox implements AsyncDisposable {
  readonly id: string;
  readonly files: SandboxFiles = new SandboxFiles(this);
  readonly user: string;
  readonly cwd: string;
  readonly containerId: string;
  /** Resolves when the sandbox is closed, expires or is lost. */
  readonly ended: Promise<unknown>;
  /** @internal A name for its own loopback that its programs do not send to the proxy. */
  readonly ownHost: string;
  /** @internal For every command. */
  readonly env: Record<string, string>;
  /** @internal What ends with it. */
  readonly companions: { close(): Promise<void> }[] = [];
  readonly #pipe: Pipe;
  readonly #removed: Promise<unknown>;
  #startedAt = 0;
  #connections = 0;

  private constructor(
    engine: Engine,
    containerId: string,
    pipe: Pipe,
    { id, image, ttl, env, network }: SandboxSpec,
  ) {
    this.id = id ?? newId("sandbox");
    this.user = image.user || "0";
    this.cwd = image.workdir;
    this.env = { ...proxyVariables(network), ...env };
    this.ownHost = ownHosts(network)[0] ?? "sandbox";
    this.containerId = containerId;
    this.ended = pipe.closed;
    this.#pipe = pipe;
    const expiry =
      ttl > 0 ? setTimeout(() => pipe.lose(`its time to live of ${ttl} s ran out`), ttl * 1000) : undefined;
    live++;
    this.#removed = pipe.closed.then(async () => {
      live--;
      clearTimeout(expiry);
      // If the engine cannot be asked, the guest still exits and its container removes itself.
      await Promise.allSettled([
        engine.containers.remove(containerId),
        ...this.companions.map((each) => each.close()),
      ]);
    });
  }

  static async start(builder: Builder, spec: SandboxSpec): Promise<Sandbox> {
    const { engine } = builder;
    const guest = await (await guestFiles(builder)).volume.ensure(engine);
    const { cpus, memory, pids, runtime } = spec.resources;
    const bridged = spec.network === "bridge";
    const { id, socket } = await engine.containers.start(
      {
        image: spec.image.id,
        entrypoint: [GUEST, "serve"],
        labels: { "proctor.role": spec.role },
        mounts: [{ volume: guest, path: GUEST_MOUNT }, ...(spec.mounts ?? [])],
        capabilities: CAPABILITIES,
        ...{ cpus, memory, pids, runtime, bridged },
      },
      spec.signal,
    );
    const sandbox = new Sandbox(engine, id, new Pipe(socket), spec);
    try {
      // The guest's own limit is for a control plane that hangs.
      const hello = {
        ttl: spec.ttl && spec.ttl + 30,
        linger: live * EXIT_SPACING,
        hosts: bridged ? "" : HOSTS,
      };
      sandbox.#startedAt = (await sandbox.#pipe.request(FRAME.hello, hello, Greeting.parse)).clock;
      spec.signal?.throwIfAborted();
      serveProxy(sandbox, spec.network, spec.onConnection);
      return sandbox;
    } catch (error) {
      await sandbox.close();
      throw error;
    }
  }

  /** By the container's clock, in milliseconds. */
  get startedAt(): number {
    return this.#startedAt;
  }

  /** Starts a command, with its streams open. Aborting kills it. */
  spawn(command: Command, options: CommandOptions & { signal?: AbortSignal } = {}): SandboxProcess {
    const request = { ...this.#requestFor(command, options), hasInput: true, collected: false };
    return new SandboxProcess(this.#pipe, request, options.signal);
  }

  /** Runs a command to its end. What it leaves in the background lives on, unless it times out. */
  async exec(command: Command, options: ExecOptions = {}): Promise<ExecResult> {
    const { stdin, encoding, keep = LIMITS.output, signal } = options;
    const request = { ...this.#requestFor(command, options), hasInput: stdin !== undefined, collected: true };
    const [stdout, stderr] = [new ClippedOutput(keep), new ClippedOutput(keep)];
    const collect: Consumer = (name, data) => {
      (name === "stdout" ? stdout : stderr).add(data);
      return true;
    };
    const channel = new CommandChannel(this.#pipe, request, collect, signal);
    let inputError: unknown;
    if (stdin !== undefined) {
      pipeline(chunksOf(stdin), inputOf(channel)).catch((error) => {
        inputError = error;
        channel.kill();
      });
    }

    const exit = await channel.exited;
    signal?.throwIfAborted();
    if (inputError) throw inputError;
    const render = (output: ClippedOutput) =>
      encoding === "base64" ? output.bytes().toString("base64") : output.text();
    return {
      ...exit,
      stdout: render(stdout),
      stderr: render(stderr),
      truncated: stdout.truncated || stderr.truncated,
    };
  }

  #requestFor(command: Command, options: ExecOptions): Omit<SpawnRequest, "hasInput" | "collected"> {
    options.signal?.throwIfAborted();
    const { cwd, env, user = this.user, timeout } = checkCommand(command, options);
    if (this.#pipe.openChannels - this.#connections >= LIMITS.commandsPerSandbox) {
      throw new ProctorError(
        "at_capacity",
        `A sandbox runs at most ${LIMITS.commandsPerSandbox} commands at once.`,
      );
    }
    const program = typeof command === "string" ? { shell: command } : { argv: command };
    return {
      ...program,
      cwd: cwd ? posix.resolve(this.cwd, cwd) : this.cwd,
      env: { ...this.env, ...env },
      user,
      timeout,
    };
  }

  /** @internal The next connection to a Unix socket or a port in the sandbox, as if it were a command. */
  accept(address: string | number): SandboxProcess {
    const unused = { env: {}, cwd: "/", user: ROOT, timeout: 0, collected: false };
    const connection = new SandboxProcess(this.#pipe, { ...unused, accept: String(address), hasInput: true });
    const ended = () => this.#connections--;
    this.#connections++;
    connection.exited.then(ended, ended);
    return connection;
  }

  /** Kills every process but the guest, and resolves when they are gone. */
  async endProcesses(): Promise<void> {
    await this.#pipe.request(FRAME.endAll, {}, () => {});
  }

  /** Resolves once the container is removed. */
  async close(): Promise<void> {
    this.#pipe.lose("it was closed");
    await this.#removed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
