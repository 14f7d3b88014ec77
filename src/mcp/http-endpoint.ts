import { randomUUID } from "node:crypto";
import {
  WebStandardStreamableHTTPServerTransport as HttpTransport,
  type Transport,
} from "@modelcontextprotocol/server";
import { messageOf } from "../errors.js";
import { LIMITS } from "../limits.js";

export interface Bounds {
  sessions: number;
  /** Of one request. */
  bytes: number;
}

interface Session {
  transport: HttpTransport;
  idle: NodeJS.Timeout;
}

export const rpcError = (status: number, message: string): Response =>
  Response.json({ jsonrpc: "2.0", id: null, error: { code: -32000, message } }, { status });

/** Streamable HTTP with sessions. `connect` puts a server behind each new one. */
export class HttpEndpoint {
  readonly #sessions = new Map<string, Session>();

  constructor(
    private readonly connect: (transport: Transport) => Promise<void>,
    private readonly most: Bounds,
  ) {}

  async fetch(request: Request): Promise<Response> {
    const id = request.headers.get("mcp-session-id");
    if (id === null) return this.#open(request);
    const session = this.#sessions.get(id);
    session?.idle.refresh();
    return (
      session?.transport.handleRequest(request) ??
      rpcError(404, "There is no such session. It may have ended.")
    );
  }

  async close(): Promise<void> {
    await Promise.all([...this.#sessions.values()].map(({ transport }) => transport.close()));
  }

  async #open(request: Request): Promise<Response> {
    let refusal: Response | undefined;
    const transport = new HttpTransport({
      sessionIdGenerator: randomUUID,
      maxRequestBodySize: this.most.bytes,
      // Only a well-formed `initialize` gets this far, so nothing else starts a server.
      onsessioninitialized: async (id) => {
        // Many clients never say that they have left, so the one that has been there longest makes room.
        if (this.#sessions.size >= this.most.sessions)
          void this.#sessions.values().next().value?.transport.close();
        const idle = setTimeout(() => transport.close(), LIMITS.mcpIdle * 1000).unref();
        this.#sessions.set(id, { transport, idle });
        transport.onclose = () => {
          clearTimeout(idle);
          this.#sessions.delete(id);
        };
        try {
          await this.connect(transport);
        } catch (error) {
          refusal = rpcError(500, messageOf(error));
          await transport.close();
        }
      },
    });
    const response = await transport.handleRequest(request);
    return refusal ?? response;
  }
}
