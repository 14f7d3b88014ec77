import {
  hostHeaderValidationResponse,
  localhostAllowedHostnames,
  localhostAllowedOrigins,
  originValidationResponse,
} from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { Hono, type MiddlewareHandler } from "hono";
import { ProctorError } from "../errors.js";
import { listenOn } from "../http-server.js";
import { sseRoutes } from "../mcp/sse-routes.js";
import { stdioTransport } from "../mcp/stdio.js";
import type { Definition } from "../tools/definition.js";
import { Clients } from "./served-clients.js";

export interface AppOptions {
  /** Keeps no sessions, so that any replica can answer. All clients then share one rollout, and scenarios are refused. */
  stateless?: boolean;
  /** The hosts whose web pages may call it, besides localhost. A request with any other `Origin` gets 403. */
  allowedOrigins?: string[];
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

/** Any web page can send requests to a server that its visitor can reach. */
function checkOrigin({ allowedOrigins = [] }: AppOptions): MiddlewareHandler {
  const hosts = [
    ...localhostAllowedOrigins(),
    ...allowedOrigins.map((origin) => (origin.includes("://") ? new URL(origin).hostname : origin)),
  ];
  return async ({ req }, next) => originValidationResponse(req.raw, hosts) ?? next();
}

function routesFor(clients: Clients, options: AppOptions): Hono & { close(): Promise<void> } {
  const app = new Hono().all("/", checkOrigin(options), ({ req }) =>
    clients.fetch(req.raw, options.stateless),
  );
  return Object.assign(app, { close: () => clients.close() });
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
  app.use(checkOrigin(options));
  if (["127.0.0.1", "localhost", "::1"].includes(host))
    app.use(
      async ({ req }, next) => hostHeaderValidationResponse(req.raw, localhostAllowedHostnames()) ?? next(),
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
