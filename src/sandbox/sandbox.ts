import { posix } from "node:path";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import { cpuVariables, variablesOf } from "../image/variables.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Network } from "../task/network.js";
import { MAIN } from "../task/service-settings.js";
import { type AppletRequest, AS_APPLET, ROOT } from "./applet.js";
import { HOSTS, type RunningContainer } from "./backend.js";
import { BackgroundProcesses } from "./background.js";
import { ClippedOutput } from "./clipped-output.js";
import { type Command, checkCommand, type ExecResult, type SpawnOptions } from "./command.js";
import { CommandChannel, type Consumer, type SpawnRequest } from "./command-channel.js";
import { Container, type ContainerPlan } from "./container.js";
import { type Bytes, chunksOf, SandboxFiles } from "./files.js";
import { FRAME } from "./frames.js";
import { Outbound } from "./outbound.js";
import type { Pipe } from "./pipe.js";
import type { Pool, SandboxHost } from "./pool.js";
import { inputOf, SandboxProcess } from "./process.js";
import {
  type Dial,
  dialerOf,
  lookUpOf,
  ownHosts,
  type ProxyHooks,
  proxyVariables,
  serveProxy,
  usesProxy,
} from "./proxy.js";
import { containerPlanOf, type SandboxSpec } from "./sandbox-spec.js";
import { DEFAULT_TERMINAL } from "./terminal.js";
import { openTunnel } from "./tunnel.js";

const Peeked = z.record(
  z.string(),
  z
    .string()
    .transform((text) => Buffer.from(text, "base64"))
    .nullable(),
);
const Flag = z.boolean();
export type Peeked = z.output<typeof Peeked>;

export { containerPlanOf, ROOT, type SandboxSpec };

export interface ExecOptions extends SpawnOptions {
  stdin?: Bytes;
  /** Of the result's outputs. With `base64` they are exact. */
  encoding?: "utf8" | "base64";
  /** Bytes to keep of each output. */
  keep?: number;
}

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
  readonly processes: BackgroundProcesses = new BackgroundProcesses((...command) => this.spawn(...command));
  /** When it will be removed, in ISO 8601. It is undefined for a service, which ends with its sandbox. */
  expiresAt: string | undefined;
  /** @internal The containers of its services, by name. */
  services: ReadonlyMap<string, Sandbox> = new Map();
  user: string;
  readonly cwd: string;
  /** The engine's id for its container. On the direct backend it is a name that the engine does not know. */
  readonly containerId: string;
  /** Resolves when the sandbox is closed, expires or is lost. */
  readonly ended: Promise<unknown>;
  /** @internal A name for its own loopback that its programs do not send to the proxy. */
  ownHost = "sandbox";
  /** @internal The way out that its network allows. */
  dialOut!: Dial;
  /** @internal */
  readonly plan: ContainerPlan;
  /** @internal For every command. */
  readonly env: Record<string, string>;
  /** @internal These are closed when the sandbox ends. */
  readonly companions: { close(): Promise<void> }[] = [];
  /** @internal */
  untouchedUntil: number;
  /** @internal The network that it has now, and the variables that tell its commands of that. */
  network: Network | undefined;
  /** @internal */
  proxyVariables: Record<string, string> = {};
  /** @internal When its guest started, on the guest's clock. It is zero in a container that is reused. */
  readonly startedAt: number;
  readonly #spec: SandboxSpec;
  #expiry: NodeJS.Timeout | undefined;
  #hasProxy = false;
  #outbound: Outbound | undefined;
  readonly #container: Container;
  readonly #removed: Promise<unknown>;
  #failure: ProctorError | undefined;
  #onEnded!: (reason: ProctorError) => void;

  private constructor(container: Container, pool: Pool | undefined, spec: SandboxSpec) {
    const { id, image, env } = spec;
    this.#spec = spec;
    this.plan = containerPlanOf(spec);
    this.id = id ?? newId("sandbox");
    this.user = image.user || "0";
    this.cwd = image.workdir;
    this.env = { ...env };
    this.containerId = container.id;
    this.untouchedUntil = this.startedAt = container.untouchedUntil;
    this.#container = container;
    const { pipe } = container;
    this.ended = new Promise((resolve) => {
      this.#onEnded = (reason) => {
        this.#failure ??= reason;
        resolve(reason);
      };
    });
    pipe.onClose = this.#onEnded;
    this.#removed = this.ended.then(() => {
      clearTimeout(this.#expiry);
      pipe.onClose = undefined;
      // Commands that are under way must fail, which they do with the pipe.
      const isIdle = !pipe.failure && pipe.openCommands === 0;
      const leaving =
        pool && container.plan.writable && isIdle
          ? pool.giveBack(container)
          : container.remove("it was closed");
      return Promise.allSettled([
        leaving.then(spec.onRemoved),
        ...this.companions.map((each) => each.close()),
      ]);
    });
  }

  static async start(host: SandboxHost, spec: SandboxSpec): Promise<Sandbox> {
    const { from, signal, ttl } = spec;
    // The pool's containers have the image's files, so they cannot stand in for a fork.
    const pool = spec.task === undefined || from ? undefined : host.pool;
    signal?.throwIfAborted();
    const container = await (pool
      ? pool.take(containerPlanOf(spec), signal)
      : Container.start(host, containerPlanOf(spec), { from, signal }));
    const { image, resources, ignoresImageHome } = spec;
    const { HOME } = variablesOf(image);
    const env = {
      ...cpuVariables(image, resources.cpus, host.engine.info.cpus),
      ...(HOME && !ignoresImageHome && { HOME }),
      ...spec.env,
    };
    const sandbox = new Sandbox(container, pool, { ...spec, env });
    if (signal?.aborted) await sandbox.close().then(() => signal.throwIfAborted());
    // A fork that has its parent's /etc/hosts has these names already, and perhaps some that the agent added.
    const names = from && container.running.keepsHosts ? {} : spec.hosts;
    const hosts = Object.entries(names ?? {}).map(([name, address]) => `${address}\t${name}\n`);
    if (hosts.length > 0) container.greet(0, HOSTS + hosts.join("")).catch(() => {});
    if (ttl > 0) sandbox.expireIn(ttl);
    if (container.plan.redirects) sandbox.#outbound = new Outbound(() => sandbox.#pipe, host.log);
    sandbox.useNetwork(spec.network);
    return sandbox;
  }

  /** @internal Sets its time to live, counted from now. The guest exits soon after that, if the control plane hangs. */
  expireIn(ttl: number): void {
    const { pipe } = this.#container;
    if (this.#failure) return;
    clearTimeout(this.#expiry);
    this.#expiry = setTimeout(() => pipe.lose(`its time to live of ${ttl} s ran out`), ttl * 1000);
    this.expiresAt = new Date(Date.now() + ttl * 1000).toISOString();
    this.#container.greet(ttl + 30).catch(() => {});
  }

  /** The container of one of its services, in which commands and files work as they do here. `main` is this one. */
  service(name: string): Sandbox {
    const found = name === MAIN ? this : this.services.get(name);
    if (found) return found;
    const known = [...this.services.keys()].join(", ") || "none";
    throw new ProctorError("not_found", `The sandbox has no service ${name}. It has ${known}.`);
  }

  /** Opens a TCP connection to a port that the sandbox's own programs would reach as `localhost`. */
  async connect(port: number): Promise<Duplex> {
    for (const address of ["127.0.0.1", "[::1]"]) {
      const socket = await this.tunnel({ dial: `${address}:${port}` }).catch(() => undefined);
      if (socket) return socket;
    }
    throw this.#failure ?? new ProctorError("conflict", `Nothing in the sandbox listens on port ${port}.`);
  }

  /** @internal Sets what its network allows from now on, and who hears of it. Connections that are open end. */
  useNetwork(network: Network | undefined, hooks: ProxyHooks = this.#spec): void {
    this.network = network;
    this.proxyVariables = proxyVariables(network, Object.keys(this.#spec.hosts ?? {}));
    this.ownHost = ownHosts(network)[0] ?? "sandbox";
    this.dialOut = dialerOf(network, hooks);
    this.#outbound?.use(network, { dial: this.dialOut, lookUp: lookUpOf(network, hooks) });
    this.#hasProxy ||= usesProxy(network) || this.#outbound !== undefined;
    if (this.#hasProxy) serveProxy(this, this.dialOut);
  }

  /** @internal Why it is gone, if it is. */
  get failure(): ProctorError | undefined {
    return this.#failure;
  }

  /** The container may be another sandbox's by now, so every use goes through this. */
  get #pipe(): Pipe {
    if (this.#failure) throw this.#failure;
    return this.#container.pipe;
  }

  /** Starts a command, with its streams open. Aborting kills it. */
  spawn(command: Command, options: SpawnOptions = {}): SandboxProcess {
    const request = {
      ...this.#requestFor(command, options),
      hasInput: true,
      collected: false,
      announces: true,
    };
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
    if (options.expiry) channel.expireOn(options.expiry);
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

  /** @internal */
  openApplet(
    { argv, user, ...rest }: AppletRequest,
    consume: Consumer,
    signal?: AbortSignal,
  ): CommandChannel {
    const request = { ...this.#requestFor(argv, { ...AS_APPLET, user, signal }), ...AS_APPLET, ...rest };
    return new CommandChannel(this.#pipe, request, consume, signal);
  }

  #requestFor(command: Command, options: ExecOptions): Omit<SpawnRequest, "hasInput" | "collected"> {
    options.signal?.throwIfAborted();
    const { cwd, env, user = this.user, timeout, tty } = checkCommand(command, options);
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
      terminal: tty === true ? DEFAULT_TERMINAL.size : tty || undefined,
      env: { ...(tty && { TERM: DEFAULT_TERMINAL.type }), ...this.proxyVariables, ...this.env, ...env },
      user,
      timeout,
      trusted: options.trusted,
      sparesChildren: options.sparesChildren,
    };
  }

  /** @internal The next connection to a Unix socket or an ADDRESS:PORT in the sandbox, as if it were a command. */
  accept(address: string): SandboxProcess {
    const unused = { env: {}, cwd: "/", user: ROOT, timeout: 0, collected: false };
    return new SandboxProcess(this.#pipe, { ...unused, accept: address, hasInput: true });
  }

  /** @internal The next TCP connection to an ADDRESS:PORT of the sandbox's loopback, or a new one. */
  async tunnel(where: { accept: string } | { dial: string }): Promise<Duplex> {
    return openTunnel(this.#pipe, where);
  }

  /**
   * Kills every process but the guest, and resolves when they are gone. It gives those of a few files that are
   * small, as root finds them then, and null for those that are missing.
   */
  async endProcesses(peek: readonly string[] = []): Promise<Peeked> {
    return this.#pipe.request(FRAME.endAll, { peek }, Peeked.parse);
  }

  /** @internal Whether any process but the guest is running. */
  async hasProcesses(): Promise<boolean> {
    return this.#pipe.request(FRAME.anyLeft, {}, Flag.parse);
  }

  /** @internal Its container, for what only the backend can do. */
  get running(): RunningContainer {
    if (this.#failure) throw this.#failure;
    return this.#container.running;
  }

  /** @internal Has the guest start the programs that a grader beside this sandbox orders on a Unix socket. */
  async acceptOrders(orders: string): Promise<void> {
    const unused = { env: {}, cwd: "/", user: ROOT, timeout: 0, collected: false, hasInput: false };
    await new CommandChannel(this.#pipe, { ...unused, orders }, () => true).exited;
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
