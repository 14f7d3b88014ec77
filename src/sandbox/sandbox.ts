import { posix } from "node:path";
import { pipeline } from "node:stream/promises";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Network } from "../task/network.js";
import { ClippedOutput } from "./clipped-output.js";
import { type Command, type CommandOptions, checkCommand, type ExecResult } from "./command.js";
import { CommandChannel, type Consumer, type SpawnRequest } from "./command-channel.js";
import { Container, type ContainerPlan } from "./container.js";
import { type Bytes, chunksOf, SandboxFiles } from "./files.js";
import { FRAME } from "./frames.js";
import type { Pipe } from "./pipe.js";
import type { Pool } from "./pool.js";
import { inputOf, SandboxProcess } from "./process.js";
import { type Decision, ownHosts, proxyVariables, serveProxy } from "./proxy.js";

const Peeked = z.record(
  z.string(),
  z
    .string()
    .transform((text) => Buffer.from(text, "base64"))
    .nullable(),
);
export type Peeked = z.output<typeof Peeked>;

export const ROOT = "0:0";

export interface SandboxSpec extends Omit<ContainerPlan, "bridged"> {
  id?: string;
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

export interface SpawnOptions extends CommandOptions {
  signal?: AbortSignal;
  /** @internal It is Proctor's or the grader's own, so even as root it leaves the container fit for reuse. */
  trusted?: boolean;
}

export interface ExecOptions extends SpawnOptions {
  stdin?: Bytes;
  /** Of the result's outputs. With `base64` they are exact. */
  encoding?: "utf8" | "base64";
  /** Bytes to keep of each output. */
  keep?: number;
}

export const planOf = ({
  image,
  role,
  resources,
  mounts,
  writable,
  task,
  network,
}: Omit<SandboxSpec, "ttl">): ContainerPlan => ({
  image,
  role,
  resources,
  mounts,
  writable,
  task,
  bridged: network === "bridge",
});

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
  /** @internal */
  readonly untouchedUntil: number;
  readonly #container: Container;
  readonly #removed: Promise<unknown>;
  #failure: ProctorError | undefined;
  #onEnded!: (reason: ProctorError) => void;

  private constructor(
    container: Container,
    pool: Pool | undefined,
    { id, image, ttl, env, network }: SandboxSpec,
  ) {
    this.id = id ?? newId("sandbox");
    this.user = image.user || "0";
    this.cwd = image.workdir;
    this.env = { ...proxyVariables(network), ...env };
    this.ownHost = ownHosts(network)[0] ?? "sandbox";
    this.containerId = container.id;
    this.untouchedUntil = container.untouchedUntil;
    this.#container = container;
    const { pipe } = container;
    this.ended = new Promise((resolve) => {
      this.#onEnded = (reason) => {
        this.#failure ??= reason;
        resolve(reason);
      };
    });
    pipe.onClose = this.#onEnded;
    const expiry =
      ttl > 0 ? setTimeout(() => pipe.lose(`its time to live of ${ttl} s ran out`), ttl * 1000) : undefined;
    this.#removed = this.ended.then(() => {
      clearTimeout(expiry);
      pipe.onClose = undefined;
      // Commands that are under way must fail, which they do with the pipe.
      const isIdle = !pipe.failure && pipe.openCommands === 0;
      const leaving =
        pool && container.plan.writable && isIdle
          ? pool.giveBack(container)
          : container.remove("it was closed");
      return Promise.allSettled([leaving, ...this.companions.map((each) => each.close())]);
    });
  }

  static async start(builder: Builder & { pool?: Pool }, spec: SandboxSpec): Promise<Sandbox> {
    const { signal, ttl } = spec;
    const pool = spec.task === undefined ? undefined : builder.pool;
    signal?.throwIfAborted();
    const container = await (pool
      ? pool.take(planOf(spec), signal)
      : Container.start(builder, planOf(spec), signal));
    const sandbox = new Sandbox(container, pool, spec);
    if (signal?.aborted) await sandbox.close().then(() => signal.throwIfAborted());
    if (ttl > 0) container.greet(ttl + 30).catch(() => {});
    serveProxy(sandbox, spec.network, spec.onConnection);
    return sandbox;
  }

  /** The container may be another sandbox's by now, so every use goes through this. */
  get #pipe(): Pipe {
    if (this.#failure) throw this.#failure;
    return this.#container.pipe;
  }

  /** Starts a command, with its streams open. Aborting kills it. */
  spawn(command: Command, options: SpawnOptions = {}): SandboxProcess {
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
    if (this.#pipe.openCommands >= LIMITS.commandsPerSandbox) {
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
      trusted: options.trusted,
    };
  }

  /** @internal The next connection to a Unix socket or a port in the sandbox, as if it were a command. */
  accept(address: string | number): SandboxProcess {
    const unused = { env: {}, cwd: "/", user: ROOT, timeout: 0, collected: false };
    return new SandboxProcess(this.#pipe, { ...unused, accept: String(address), hasInput: true });
  }

  /**
   * Kills every process but the guest, and resolves when they are gone. It gives those of a few files that are
   * small, as root finds them then, and null for those that are missing.
   */
  async endProcesses(peek: readonly string[] = []): Promise<Peeked> {
    return this.#pipe.request(FRAME.endAll, { peek }, Peeked.parse);
  }

  /** Resolves once the container is removed, or reset for reuse. */
  async close(): Promise<void> {
    this.#onEnded(new ProctorError("sandbox_lost", "The sandbox is gone: it was closed."));
    await this.#removed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
