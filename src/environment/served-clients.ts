import { isLegacyRequest, type Server, type Transport } from "@modelcontextprotocol/server";
import { LIMITS } from "../limits.js";
import { dualEndpoint, type Endpoint } from "../mcp/dual-endpoint.js";
import { HttpEndpoint, leastUsed, rpcError, whileBusy } from "../mcp/http-endpoint.js";
import type { Definition } from "../tools/definition.js";
import { environmentServer, ServedRollout } from "./mcp-server.js";

const NEEDS_NAME =
  "This server gives each client a rollout of its own, and MCP's 2026 revision has no sessions to tell clients apart. Add ?rollout=NAME to the URL with a name that no other client uses, or let the client use a 2025 revision.";

/** A rollout that is reached without a session. */
interface Sessionless {
  endpoint: Endpoint;
  busy: number;
  idle?: NodeJS.Timeout;
  close(): Promise<unknown>;
}

/** The clients of a served environment, each with its rollout. */
export class Clients {
  /** Each rollout, with the function that ends it. */
  readonly #all = new Map<ServedRollout, () => Promise<unknown>>();
  /** By name, in order of use. The rollout that all clients of a stateless server share has no name. */
  readonly #named = new Map<string | undefined, Sessionless>();
  readonly #sessions = new HttpEndpoint((transport) => this.connect(transport), {
    sessions: LIMITS.mcpSessions,
    bytes: LIMITS.mcpMessage,
  });

  constructor(private definition: Definition) {}

  /** A server for one connection, whose rollout ends with it. */
  readonly withSession = (): Server => {
    const served = new ServedRollout(this.definition);
    const server = environmentServer(served);
    served.watchers.add(() => void server.sendToolListChanged().catch(() => {}));
    const closed = new Promise<void>((resolve) => {
      server.onclose = () => resolve(served.close().finally(() => this.#all.delete(served)));
    });
    this.#all.set(served, () => server.close().then(() => closed));
    return server;
  };

  readonly connect = (transport: Transport): Promise<void> => this.withSession().connect(transport);

  /** Answers Streamable HTTP. A client that can use either revision takes the refusal as a sign to open a session. */
  async fetch(request: Request, isStateless = false): Promise<Response> {
    const name =
      new URL(request.url).searchParams.get("rollout") || request.headers.get("proctor-rollout") || undefined;
    if (name === undefined && !isStateless) {
      const hasSessions = await isLegacyRequest(request, undefined, {
        maxRequestBodySize: LIMITS.mcpMessage,
      });
      return hasSessions ? this.#sessions.fetch(request) : rpcError(400, NEEDS_NAME);
    }
    const key = isStateless ? undefined : name;
    const rollout = this.#named.get(key) ?? this.#open(key);
    this.#named.delete(key);
    this.#named.set(key, rollout);
    rollout.idle?.refresh();
    if (request.method === "DELETE" && !isStateless)
      return rollout.close().then(() => new Response(null, { status: 204 }));
    return whileBusy(rollout, request, () => rollout.endpoint.fetch(request));
  }

  #open(name: string | undefined): Sessionless {
    if (this.#named.size >= LIMITS.mcpSessions) void leastUsed(this.#named.values())?.close();
    const served = new ServedRollout(this.definition, name === undefined);
    const endpoint = dualEndpoint(() => environmentServer(served));
    served.watchers.add(endpoint.toolsChanged);
    const close = () => {
      clearTimeout(idle);
      this.#named.delete(name);
      this.#all.delete(served);
      return Promise.all([served.close(), endpoint.close()]);
    };
    const idle = name === undefined ? undefined : setTimeout(close, LIMITS.mcpIdle * 1000).unref();
    this.#all.set(served, close);
    return { endpoint, busy: 0, idle, close };
  }

  async replace(definition: Definition): Promise<void> {
    this.definition = definition;
    await Promise.all(
      [...this.#all.keys()].map((served) => served.replace(definition).then(() => served.changed())),
    );
  }

  async close(): Promise<void> {
    await Promise.all([...this.#all.values()].map((end) => end()));
    await this.#sessions.close();
  }
}
