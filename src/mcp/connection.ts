import {
  type CallToolResult,
  Client,
  type Progress,
  type Tool,
  type Transport,
} from "@modelcontextprotocol/client";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { offerOf, originalName, type ToolOptions } from "./tool-choice.js";

export interface RequestOptions {
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
}

export interface ConnectOptions extends ToolOptions {
  /** Its name among several connections. */
  alias: string;
  /** A client of your own, to answer a server that asks for sampling, roots or input. */
  client?: Client;
  /** Seconds for a request; 0 for no limit. The default is 600. */
  timeout?: number;
  /** Ends whatever the transport runs on. */
  onClose?(): Promise<unknown>;
  signal?: AbortSignal;
}

/**
 * A client's connection to an MCP server.
 *
 * @example
 * await using time = await connectImage("mcp/time");
 * const { content } = await time.callTool("get_current_time", { timezone: "UTC" });
 */
export class Connection implements AsyncDisposable {
  /** The official client, for all that MCP offers. */
  readonly client: Client;
  readonly alias: string;
  tools: Tool[] = [];
  /** @internal Hears when `tools` has changed. */
  readonly watchers = new Set<() => void>();
  readonly #options: ConnectOptions;
  readonly #transport: Transport & { failure?: ProctorError };
  #originals = new Map<string, string>();
  #closing: Promise<void> | undefined;

  private constructor(transport: Transport, options: ConnectOptions) {
    this.client = options.client ?? new Client({ name: "proctor", version: "1" }, { logger: {} });
    this.alias = options.alias;
    this.#options = options;
    this.#transport = transport;
  }

  /** @internal */
  static async open(transport: Transport, options: ConnectOptions): Promise<Connection> {
    const connection = new Connection(transport, options);
    const { client } = connection;
    try {
      await client.connect(transport, connection.requestOptions(options));
      if (!options.client)
        client.setNotificationHandler("notifications/tools/list_changed", () =>
          connection.refresh().catch(() => {}),
        );
      await connection.refresh();
      return connection;
    } catch (cause) {
      await connection.close();
      options.signal?.throwIfAborted();
      throw (
        connection.failure ??
        new ProctorError("bridge_failed", `Could not connect to ${options.alias}: ${messageOf(cause)}`, {
          cause,
        })
      );
    }
  }

  /** Why the server in an image is gone, if it is. */
  get failure(): ProctorError | undefined {
    return this.#transport.failure;
  }

  /** Lists the server's tools again. */
  async refresh(): Promise<void> {
    if (!this.client.getServerCapabilities()?.tools) return;
    const { tools } = await this.client.listTools(undefined, {
      ...this.requestOptions(),
      cacheMode: "refresh",
    });
    ({ tools: this.tools, originals: this.#originals } = offerOf(tools, this.#options));
    for (const watcher of this.watchers) watcher();
  }

  async callTool(
    name: string,
    args: Record<string, unknown> = {},
    options?: RequestOptions,
  ): Promise<CallToolResult> {
    const original =
      this.#originals.get(name) ?? (this.#options.transform ? undefined : originalName(name, this.#options));
    if (original === undefined) throw new ProctorError("not_found", `${this.alias} has no tool ${name}.`);
    // Not `callTool`, which would compile a schema of the server's choosing in this process.
    return this.client.request(
      { method: "tools/call", params: { name: original, arguments: args } },
      this.requestOptions(options),
    );
  }

  /** @internal */
  requestOptions({ signal, onProgress }: RequestOptions = {}) {
    return {
      signal,
      onprogress: onProgress,
      timeout: 1000 * ((this.#options.timeout ?? 600) || LIMITS.seconds),
    };
  }

  /** For a server in an image, it resolves once the container is removed. */
  close(): Promise<void> {
    this.#closing ??= this.client.close().finally(() => this.#options.onClose?.());
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
