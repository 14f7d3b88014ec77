import type { Duplex } from "node:stream";
import { connect } from "node:tls";
import {
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
} from "@modelcontextprotocol/client";
import { Connection } from "../mcp/connection.js";
import { fetchThrough } from "../mcp/fetch-through.js";
import { ServerProcess } from "../mcp/server-process.js";
import { dialLoopback } from "../sandbox/forward.js";
import type { McpServer } from "../formats/harbor/parts.js";
import { MAIN } from "../task/service-settings.js";
import { chosen } from "../tools/chosen-source.js";
import type { Source } from "../tools/definition.js";
import type { Scene } from "./task-sandbox.js";

const OWN_HOSTS = ["localhost", "127.0.0.1", "0.0.0.0", "[::1]", "sandbox", MAIN];

/** A URL means what it would to a program in the agent's sandbox, and never this machine. */
async function reach({ sandbox, services }: Scene, url: URL): Promise<Duplex> {
  const { hostname: host, protocol } = url;
  const port = Number(url.port || (protocol === "https:" ? 443 : 80));
  const socket = await (OWN_HOSTS.includes(host)
    ? dialLoopback(sandbox, port)
    : (services?.dial(host, port) ?? sandbox.dialOut(url)));
  return protocol === "https:"
    ? connect({ socket, host, servername: /[a-z]/.test(host) ? host : undefined })
    : socket;
}

function transportOf(scene: Scene, server: McpServer, onOutput: (text: string) => void): Transport {
  if ("command" in server) {
    const settings = { image: server.name, startTimeout: 60, timeout: 600 };
    return new ServerProcess(scene.sandbox.spawn(server.command, { timeout: 0 }), settings, onOutput);
  }
  const how = { requestInit: { headers: server.headers }, fetch: fetchThrough((url) => reach(scene, url)) };
  const url = new URL(server.url);
  return server.isSse ? new SSEClientTransport(url, how) : new StreamableHTTPClientTransport(url, how);
}

/** One of a Harbor task's `mcp_servers`. One that the agent can end is no reason to withhold its score. */
export async function connectHarborServer(
  scene: Scene,
  server: McpServer,
  options: { hasPrefix: boolean; onOutput(text: string): void; signal?: AbortSignal },
): Promise<Source> {
  const alias = server.name;
  const connection = await Connection.open(transportOf(scene, server, options.onOutput), {
    alias,
    signal: options.signal,
  });
  const prefix = options.hasPrefix ? alias.replace(/[^\w-]/g, "_").slice(0, 32) : undefined;
  return { ...chosen(connection, { alias, prefix }), close: () => connection.close() };
}
