import {
  type CallToolResult,
  Client,
  type Progress,
  ProtocolError,
  SdkErrorCode,
  SdkHttpError,
  type Tool,
  type Transport,
} from "@modelcontextprotocol/client";
import { codeOf, messageOf, ProctorError } from "../errors.js";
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

const UNSUPPORTED_VERSION = -32022;

/** Whether a server answered `initialize` with a refusal, as one does that speaks only MCP's 2026 revision. */
function refusedHandshake(error: unknown): boolean {
  return (
    error instanceof ProtocolError ||
    (error instanceof SdkHttpError && [400, 404, 405].includes(error.status))
  );
}

/** Whether a request failed because the server or the session is gone, and not because of what it asked. */
function meansLost(error: unknown): boolean {
  if (error instanceof SdkHttpError)
    return error.status === 400 ? /session/i.test(error.message) : error.status !== 413;
  const codes: unknown[] = [
    SdkErrorCode.ConnectionClosed,
    SdkErrorCode.NotConnected,
    SdkErrorCode.SendFailed,
  ];
  return (
    codes.includes(codeOf(error)) ||
    (!(error instanceof ProtocolError) &&
      /fetch failed|terminated|not connected|Error POSTing/i.test(messageOf(error)))
  );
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
  #lost: ProctorError | undefined;
  #calls = 0;
  #checking: Promise<void> | undefined;

  private constructor(transport: Transport, options: ConnectOptions, mode: "legacy" | "auto") {
    this.client =
      options.client ??
      new Client({ name: "proctor", version: "1" }, { logger: {}, versionNegotiation: { mode } });
    this.alias = options.alias;
    this.#options = options;
    this.#transport = transport;
  }

  /**
   * @internal Tries the 2025 revisions first, because their sessions keep rollouts apart, and then the 2026 one.
   * `makeTransport` is called for each try.
   */
  static async open(
    makeTransport: () => Transport | Promise<Transport>,
    options: ConnectOptions,
  ): Promise<Connection> {
    let refusal: unknown;
    for (let mode: "legacy" | "auto" = "legacy"; ; mode = "auto") {
      const connection = new Connection(await makeTransport(), options, mode);
      try {
        await connection.#start();
        return connection;
      } catch (error) {
        const triesAgain =
          mode === "legacy" &&
          !options.client &&
          !connection.failure &&
          !connection.client.getServerVersion() &&
          refusedHandshake(error);
        await (triesAgain ? connection.client.close() : connection.close());
        options.signal?.throwIfAborted();
        const cause = refusal ?? error;
        if (!triesAgain)
          throw (
            connection.failure ??
            new ProctorError("bridge_failed", `Could not connect to ${options.alias}: ${messageOf(cause)}`, {
              cause,
            })
          );
        if (!JSON.stringify(error).includes(String(UNSUPPORTED_VERSION))) refusal = error;
      }
    }
  }

  async #start(): Promise<void> {
    const { client } = this;
    await client.connect(this.#transport, this.requestOptions(this.#options));
    if (!this.#options.client) {
      client.setNotificationHandler("notifications/tools/list_changed", () => this.refresh().catch(() => {}));
      // A call whose stream breaks would otherwise wait for its timeout.
      client.onerror = () => this.#calls > 0 && void this.#checkAlive();
      if (client.getProtocolEra() === "modern" && client.getServerCapabilities()?.tools?.listChanged)
        await client.listen({ toolsListChanged: true }, { signal: this.#options.signal }).catch(() => {});
    }
    await this.refresh();
  }

  /** Why the server or its session is gone, if it is. A new session would not have the rollout's state. */
  get failure(): ProctorError | undefined {
    return this.#transport.failure ?? this.#lost;
  }

  #noteLoss(error: unknown): void {
    if (this.#closing) return;
    const said = messageOf((error as Error).cause ?? error).slice(0, 500);
    this.#lost ??= new ProctorError(
      "server_lost",
      `The MCP server ${this.alias} or its session was lost: ${said}`,
    );
  }

  #checkAlive(): Promise<void> {
    const check = () => this.client.listTools(undefined, { timeout: 30_000, cacheMode: "refresh" });
    this.#checking ??= check()
      .then(
        () => {},
        async (error) => {
          if (!meansLost(error)) return;
          this.#noteLoss(error);
          await this.client.close().catch(() => {});
        },
      )
      .finally(() => {
        this.#checking = undefined;
      });
    return this.#checking;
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
    // Without an output schema, the client compiles nothing of the server's choosing in this process.
    const { inputSchema = { type: "object" as const } } = this.tools.find((tool) => tool.name === name) ?? {};
    this.#calls++;
    try {
      const how = { ...this.requestOptions(options), toolDefinition: { name: original, inputSchema } };
      return await this.client.callTool({ name: original, arguments: args }, how);
    } catch (error) {
      if (options?.signal?.aborted) throw error;
      if (meansLost(error)) this.#noteLoss(error);
      else if (codeOf(error) === SdkErrorCode.RequestTimeout) await this.#checkAlive();
      throw error;
    } finally {
      this.#calls--;
    }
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
