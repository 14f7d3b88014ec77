import {
  hostHeaderValidationResponse,
  localhostAllowedHostnames,
  localhostAllowedOrigins,
  originValidationResponse,
  type Transport,
} from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { Hono } from "hono";
import { ProctorError } from "../errors.js";
import { listenOn } from "../http-server.js";
import { dualEndpoint } from "../mcp/dual-endpoint.js";
import { sseRoutes } from "../mcp/sse-routes.js";
import { stdioTransport } from "../mcp/stdio.js";
import type { Definition } from "../tools/definition.js";
import { Instance } from "../tools/instance.js";
import { environmentServer, type ServedEnvironment } from "./mcp-server.js";

export interface AppOptions {
  /** Keeps no sessions, so that any replica can answer. All clients then share one rollout, and scenarios are refused. */
  stateless?: boolean;
}

export interface ServeEnvironmentOptions extends AppOptions {
  transport?: "streamable-http" | "sse" | "stdio";
  /** Loopback unless given. It asks for no token: on another address, mount `httpApp` behind your own check. */
  host?: string;
  /** 8765 unless given. Zero takes any free port. */
  port?: number;
}

export interface EnvironmentServer extends AsyncDisposable {
  /** The MCP endpoint. It is empty on stdio. */
  url: string;
  close(): Promise<void>;
  /** @internal Serves another environment from now on, to the same clients. */
  replace(definition: Definition): Promise<void>;
}

/** Those whom an environment is being served to. */
class Clients {
  readonly #all = new Set<ServedEnvironment>();
  #shared: Instance;

  constructor(definition: Definition) {
    this.#shared = new Instance(definition);
  }

  readonly withoutSession = () => environmentServer(this.#shared.definition, this.#shared).server;

  readonly withSession = () => {
    const served = environmentServer(this.#shared.definition);
    this.#all.add(served);
    void served.closed.then(() => this.#all.delete(served));
    return served.server;
  };

  readonly connect = (transport: Transport) => this.withSession().connect(transport);

  async replace(definition: Definition): Promise<void> {
    const old = this.#shared;
    this.#shared = new Instance(definition);
    await Promise.all([old.close(), ...[...this.#all].map((served) => served.replace(definition))]);
  }

  async close(): Promise<void> {
    await Promise.all([
      this.#shared.close(),
      ...[...this.#all].map(({ server, closed }) => server.close().then(() => closed)),
    ]);
  }
}

function routesFor(clients: Clients, { stateless }: AppOptions): Hono & { close(): Promise<void> } {
  const endpoint = dualEndpoint(clients.withoutSession, stateless ? undefined : clients.connect);
  const close = () => clients.close().then(endpoint.close);
  return Object.assign(
    new Hono().all("/", ({ req }) => endpoint.fetch(req.raw)),
    { close },
  );
}

export function appOf(definition: Definition, options: AppOptions = {}): Hono & { close(): Promise<void> } {
  return routesFor(new Clients(definition), options);
}

async function listen(
  clients: Clients,
  options: ServeEnvironmentOptions,
): Promise<{ url: string; close(): Promise<void> }> {
  const { transport = "streamable-http", host = "127.0.0.1", port = 8765 } = options;
  if (transport === "stdio")
    return { url: "", close: serveStdio(clients.withSession, { transport: stdioTransport() }).close };
  if (transport !== "sse" && transport !== "streamable-http")
    throw new ProctorError(
      "bad_request",
      `The transport must be streamable-http, sse or stdio, not ${transport}.`,
    );

  const app = new Hono();
  // Any web page can send requests to loopback.
  if (["127.0.0.1", "localhost", "::1"].includes(host))
    app.use(
      async ({ req }, next) =>
        hostHeaderValidationResponse(req.raw, localhostAllowedHostnames()) ??
        originValidationResponse(req.raw, localhostAllowedOrigins()) ??
        next(),
    );
  const path = transport === "sse" ? "/sse" : "/mcp";
  app.route(path, transport === "sse" ? sseRoutes(clients.connect) : routesFor(clients, options));
  const { url, close } = await listenOn(host, port, app.fetch);
  return { url: url + path, close };
}

export async function serveEnvironment(
  definition: Definition,
  options: ServeEnvironmentOptions = {},
): Promise<EnvironmentServer> {
  const clients = new Clients(definition);
  const listening = await listen(clients, options);
  const close = () => clients.close().then(listening.close);
  return {
    url: listening.url,
    close,
    replace: (next) => clients.replace(next),
    [Symbol.asyncDispose]: close,
  };
}
