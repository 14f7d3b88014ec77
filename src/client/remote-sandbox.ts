import { finished, pipeline } from "node:stream/promises";
import { codeOf, ProctorError } from "../errors.js";
import { LIMITS, MiB } from "../limits.js";
import { ClippedOutput } from "../sandbox/clipped-output.js";
import { type Command, checkCommand, type ExecResult, type SpawnOptions } from "../sandbox/command.js";
import type { ExecOptions, Peeked } from "../sandbox/sandbox.js";
import type { Network } from "../task/network.js";
import { RemoteFiles } from "./remote-files.js";
import { RemoteProcess } from "./remote-process.js";
import { RemoteProcesses } from "./remote-processes.js";
import { SandboxLink } from "./sandbox-link.js";
import type { Abortable, Transport } from "./transport.js";

export interface SandboxInfo {
  id: string;
  /** The id of its task, unless it was started from an image. */
  task?: string;
  prompt?: string;
  user: string;
  cwd: string;
  /** When it will be removed, in ISO 8601. */
  expiresAt?: string;
  labels?: Record<string, string>;
  network?: Network;
  /** The names of its services. */
  services?: string[];
}

/** An address on the server, and the headers that a request to it needs. */
export interface McpAddress {
  url: URL;
  headers: Record<string, string>;
}

/** The container of one of a sandbox's services. */
export type RemoteService = Pick<
  RemoteSandbox,
  "exec" | "spawn" | "files" | "processes" | "endProcesses" | "port" | "createLink"
>;

/**
 * A sandbox on a server, with the methods of a local `Sandbox`.
 *
 * @example
 * await using sandbox = await client.startSandbox({ image: "proctor/base" });
 * const { stdout } = await sandbox.exec("echo hello", { timeout: 5 });
 */
export class RemoteSandbox implements SandboxInfo, AsyncDisposable {
  readonly id: string;
  readonly task?: string;
  readonly prompt?: string;
  readonly user: string;
  readonly cwd: string;
  /** As the server last said. `updateSandbox` refreshes this and `network`. */
  expiresAt: string | undefined;
  network?: Network;
  readonly labels: Record<string, string>;
  readonly services: string[];
  readonly files: RemoteFiles;
  readonly processes: RemoteProcesses;
  /** @internal */
  readonly link: SandboxLink;
  #ended: Promise<unknown> | undefined;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(transport: Transport, info: SandboxInfo, service?: SandboxLink["service"]) {
    this.id = info.id;
    this.task = info.task;
    this.prompt = info.prompt;
    this.user = info.user;
    this.cwd = info.cwd;
    this.expiresAt = info.expiresAt;
    this.network = info.network;
    this.labels = info.labels ?? {};
    this.services = info.services ?? [];
    this.link = new SandboxLink(transport, info.id, service);
    this.files = new RemoteFiles(this.link);
    this.processes = new RemoteProcesses(this.link);
  }

  /** The container of one of its services, in which commands, files and ports work as they do here. */
  service(name: string): RemoteService {
    return new RemoteSandbox(this.link.transport, this, { name, of: this.link });
  }

  /** Where an HTTP or WebSocket server inside is reached. Resolve paths against `url`, and send the headers. */
  port(port: number): McpAddress {
    const { route, transport, service } = this.link;
    const target = encodeURIComponent(service ? `${service.name}:${port}` : port);
    return { url: new URL(`${route}/ports/${target}/`, transport.base), headers: transport.authorization };
  }

  /** Makes an address at which a browser reaches one port without a token, for `ttl` seconds or an hour. */
  async createLink(port: number, { ttl, signal }: { ttl?: number } & Abortable = {}): Promise<URL> {
    const json = { port, ttl, service: this.link.service?.name };
    const made = await this.link.json<{ path: string }>("/links", { method: "POST", json, signal });
    return new URL(`..${made.path}`, this.link.transport.base);
  }

  /** Resolves when the sandbox is closed, expires or is lost, or its server can no longer be reached. */
  get ended(): Promise<unknown> {
    const watch = async () => {
      while (!(await this.link.json<{ ended: boolean }>("/ended")).ended);
      throw new ProctorError("sandbox_lost", "The sandbox is gone.");
    };
    this.#ended ??= watch().catch((reason) => reason);
    return this.#ended;
  }

  /** Where its tools are, with the client's own token. For an outside agent, use `tokens.createForSandbox`. */
  get mcp(): McpAddress {
    const { route, transport } = this.link;
    return { url: new URL(`${route}/mcp`, transport.base), headers: transport.authorization };
  }

  /** Starts a command, with its streams open. Aborting kills it. */
  spawn(command: Command, options: SpawnOptions = {}): RemoteProcess {
    options.signal?.throwIfAborted();
    if (this.link.failure) throw this.link.failure;
    return new RemoteProcess(
      this.link,
      "/processes",
      { method: "POST", json: checkCommand(command, options) },
      options.signal,
    );
  }

  /** Runs a command to its end. What it leaves in the background lives on, unless it times out. */
  async exec(command: Command, options: ExecOptions = {}): Promise<ExecResult> {
    const { stdin, encoding = "utf8", keep, signal } = options;
    const isSmall = stdin === undefined || (typeof stdin === "string" && stdin.length <= MiB);
    if (!isSmall || keep !== undefined) return this.#collect(command, options);
    const input = stdin && Buffer.from(stdin).toString(encoding);
    const json = { ...checkCommand(command, options), stdin: input, encoding };
    return this.link.json("/exec", { method: "POST", json, signal });
  }

  /** For what one request of JSON cannot carry. */
  async #collect(command: Command, options: ExecOptions): Promise<ExecResult> {
    const { stdin = "", encoding, keep = LIMITS.output, signal } = options;
    const running = this.spawn(command, options);
    const [stdout, stderr] = [new ClippedOutput(keep), new ClippedOutput(keep)];
    running.stdout.on("data", (chunk) => stdout.add(chunk));
    running.stderr.on("data", (chunk) => stderr.add(chunk));
    let inputError: unknown;
    const input = typeof stdin === "string" || stdin instanceof Uint8Array ? [stdin] : stdin;
    pipeline(input, running.stdin).catch((error) => {
      inputError = error;
      running.kill();
    });
    const [exit] = await Promise.all([running.exited, finished(running.stdout), finished(running.stderr)]);
    signal?.throwIfAborted();
    if (inputError) throw inputError;
    const [out = "", err = ""] = [stdout, stderr].map((output) =>
      encoding === "base64" ? output.bytes().toString("base64") : output.text(),
    );
    return { ...exit, stdout: out, stderr: err, truncated: stdout.truncated || stderr.truncated };
  }

  /** Kills every process but the guest. It gives those of a few files that are small, and null for missing ones. */
  async endProcesses(peek: readonly string[] = []): Promise<Peeked> {
    const request = { method: "POST", json: { peek } } as const;
    const files = Object.entries(
      await this.link.json<Record<string, string | null>>("/end-processes", request),
    );
    return Object.fromEntries(
      files.map(([path, text]) => [path, text === null ? null : Buffer.from(text, "base64")]),
    );
  }

  /** Resolves once the container is removed. After a failure it can be called again. */
  close(): Promise<void> {
    const close = async () => {
      await this.link.transport.json(this.link.route, { method: "DELETE" }).catch((error) => {
        if (["not_found", "sandbox_lost"].includes(codeOf(error) ?? "")) return;
        this.#closing = undefined;
        throw error;
      });
      this.link.failure ??= new ProctorError("sandbox_lost", "The sandbox is gone: it was closed.");
    };
    this.#closing ??= close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
