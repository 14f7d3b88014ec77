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
  /** Its requests that have not been answered yet. */
  busy: number;
}

/** Which entry makes room for another: the least recently used that is idle, or else the least recently used. */
export function leastUsed<T extends { busy: number }>(inOrderOfUse: Iterable<T>): T | undefined {
  const all = [...inOrderOfUse];
  return all.find(({ busy }) => busy === 0) ?? all[0];
}

/** Counts an entry as busy until the response to a POST has been sent. A GET stream is open even while a client is idle. */
export async function whileBusy(
  entry: { busy: number },
  request: Request,
  answer: () => Promise<Response>,
): Promise<Response> {
  if (request.method !== "POST") return answer();
  entry.busy++;
  let sent: Promise<unknown> = Promise.resolve();
  try {
    const response = await answer();
    if (!response.body) return response;
    const { readable, writable } = new TransformStream();
    sent = response.body.pipeTo(writable).catch(() => {});
    return new Response(readable, response);
  } finally {
    void sent.then(() => entry.busy--);
  }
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
    if (!session) return rpcError(404, "There is no such session. It may have ended.");
    session.idle.refresh();
    this.#sessions.delete(id);
    this.#sessions.set(id, session);
    return whileBusy(session, request, () => session.transport.handleRequest(request));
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
        // Many clients never say that they have left.
        if (this.#sessions.size >= this.most.sessions)
          void leastUsed(this.#sessions.values())?.transport.close();
        const idle = setTimeout(() => transport.close(), LIMITS.mcpIdle * 1000).unref();
        this.#sessions.set(id, { transport, idle, busy: 0 });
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
