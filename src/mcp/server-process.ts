import type {
  JSONRPCMessage,
  JSONRPCRequest,
  RequestId,
  Tool,
  Transport,
} from "@modelcontextprotocol/client";
import { messageOf, ProctorError } from "../errors.js";
import { KiB, LIMITS } from "../limits.js";
import { limitsHit } from "../sandbox/command.js";
import type { SandboxProcess } from "../sandbox/process.js";
import type { BridgeSettings } from "../task/bridge-settings.js";
import { LineSplitter, parseLine } from "./lines.js";
import { offered, originalName, type ToolOptions } from "./tool-choice.js";

const [CLOSED, TIMED_OUT, INVALID_PARAMS] = [-32000, -32001, -32602];
const TAIL = 2 * KiB;
const OPENINGS = ["initialize", "server/discover"];

type Settings = Pick<BridgeSettings, "image" | "startTimeout" | "timeout"> & ToolOptions;

/**
 * A stdio MCP server in a sandbox, as a transport. Messages pass as they are, so client and server agree on
 * version and capabilities themselves. Only tools are chosen and renamed on the way.
 */
export class ServerProcess implements Transport {
  onmessage?: Transport["onmessage"];
  onclose?: () => void;
  /** Why the server is gone, unless it was closed. */
  failure: ProctorError | undefined;
  readonly #pending = new Map<RequestId, { method: string; timer?: NodeJS.Timeout }>();
  #tail = "";
  #isOver = false;

  constructor(
    private readonly running: SandboxProcess,
    private readonly settings: Settings,
    private readonly log: (text: string) => void,
  ) {
    running.stdin.on("error", () => {});
    running.exited.catch(() => {});
    running.stderr.setEncoding("utf8").on("data", (text) => this.#note(text));
  }

  async start(): Promise<void> {
    const { stdout, stderr, exited } = this.running;
    const lines = new LineSplitter(LIMITS.mcpMessage);
    const read = (chunk: Buffer) => {
      try {
        for (const line of lines.split(chunk)) {
          const { message, noise } = parseLine(line);
          if (noise) this.#note(`${noise}\n`);
          if (message) this.#receive(message);
        }
      } catch (error) {
        this.#fail(messageOf(error));
      }
    };
    stdout.on("data", read).on("end", async () => {
      read(Buffer.from("\n"));
      if (!stderr.closed) await new Promise((resolve) => stderr.once("close", resolve));
      exited.then(
        (exit) => this.#fail(`ended with status ${exit.exitCode}`, limitsHit(exit)),
        (error) => this.#end(error),
      );
    });
  }

  async send(message: JSONRPCMessage): Promise<void> {
    if ("method" in message && "id" in message) return this.#request(message);
    if ("method" in message && message.method === "notifications/cancelled")
      this.#settle(message.params?.requestId as RequestId);
    return this.#write(message);
  }

  get isBusy(): boolean {
    return this.#pending.size > 0;
  }

  /** Kills the server with all that it started. It is not asked, as it may ignore that. */
  async close(): Promise<void> {
    this.#end(undefined);
  }

  #request(request: JSONRPCRequest): Promise<void> | undefined {
    const { id, method, params } = request;
    if (this.#isOver) return this.#refuse(id, CLOSED, this.failure?.message ?? "The bridge was closed.");
    let sent = request;
    if (method === "tools/call") {
      const name = originalName(String(params?.name), this.settings);
      if (name === undefined) return this.#refuse(id, INVALID_PARAMS, `There is no tool ${params?.name}.`);
      sent = { ...request, params: { ...params, name } };
    }
    const isOpening = OPENINGS.includes(method);
    const seconds = isOpening ? this.settings.startTimeout : this.settings.timeout;
    const expire = () => {
      if (isOpening) return this.#fail(`did not answer ${method} in ${seconds} s`);
      void this.send({ jsonrpc: "2.0", method: "notifications/cancelled", params: { requestId: id } });
      this.#refuse(id, TIMED_OUT, `The server did not answer ${method} in ${seconds} s.`);
    };
    // A subscription is a request that is meant to stay open.
    const isTimed = seconds > 0 && method !== "subscriptions/listen";
    this.#settle(id);
    this.#pending.set(id, { method, timer: isTimed ? setTimeout(expire, seconds * 1000) : undefined });
    return this.#write(sent);
  }

  #write(message: JSONRPCMessage): Promise<void> {
    return new Promise((resolve) =>
      this.running.stdin.write(`${JSON.stringify(message)}\n`, () => resolve()),
    );
  }

  #receive(message: JSONRPCMessage): void {
    if ("method" in message) {
      if (!this.#isOver) this.onmessage?.(message);
      return;
    }
    const method = this.#settle(message.id as RequestId);
    if (method === "tools/list" && "result" in message && Array.isArray(message.result.tools)) {
      message.result.tools = message.result.tools.flatMap((tool: Tool) => offered(tool, this.settings) ?? []);
    }
    if (method) this.onmessage?.(message);
  }

  #settle(id: RequestId): string | undefined {
    const request = this.#pending.get(id);
    this.#pending.delete(id);
    clearTimeout(request?.timer);
    return request?.method;
  }

  #refuse(id: RequestId, code: number, message: string): undefined {
    this.onmessage?.({ jsonrpc: "2.0", id, error: { code, message } });
  }

  #note(text: string): void {
    this.#tail = (this.#tail + text).slice(-TAIL);
    this.log(text);
  }

  #fail(what: string, more = ""): void {
    const said = this.#tail.trim() && ` It last printed:\n${this.#tail.trim()}`;
    this.#end(
      new ProctorError("bridge_failed", `The MCP server of ${this.settings.image} ${what}.${more}${said}`),
    );
  }

  #end(failure: ProctorError | undefined): void {
    if (this.#isOver) return;
    this.#isOver = true;
    this.failure = failure;
    this.running.kill();
    for (const id of [...this.#pending.keys()]) {
      this.#settle(id);
      this.#refuse(id, CLOSED, failure?.message ?? "The bridge was closed.");
    }
    // After the errors have been passed on, which say more than a closed connection.
    setImmediate(() => this.onclose?.());
  }
}
