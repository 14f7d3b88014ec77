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
import type { SandboxServer } from "../plan/tools-plan.js";
import { MAIN } from "../task/service-settings.js";
import { chosen } from "../tools/chosen-source.js";
import type { Source } from "../tools/definition.js";
import type { TaskSandbox } from "./task-sandbox.js";

const OWN_HOSTS = ["localhost", "127.0.0.1", "0.0.0.0", "[::1]", "sandbox", MAIN];

/** Connects to a URL as a program in the agent's sandbox would, so that `localhost` never means this machine. */
async function reach({ sandbox, services }: TaskSandbox, url: URL): Promise<Duplex> {
  const { hostname: host, protocol } = url;
  const port = Number(url.port || (protocol === "https:" ? 443 : 80));
  const socket = await (OWN_HOSTS.includes(host)
    ? sandbox.connect(port)
    : (services?.dial(host, port) ?? sandbox.dialOut(url)));
  return protocol === "https:"
    ? connect({ socket, host, servername: /[a-z]/.test(host) ? host : undefined })
    : socket;
}

function transportOf(
  containers: TaskSandbox,
  server: SandboxServer,
  onOutput: (text: string) => void,
): Transport {
  if ("command" in server) {
    const settings = { image: server.name, startTimeout: 60, timeout: 600 };
    return new ServerProcess(containers.sandbox.spawn(server.command, { timeout: 0 }), settings, onOutput);
  }
  const how = {
    requestInit: { headers: server.headers },
    fetch: fetchThrough((url) => reach(containers, url)),
  };
  const url = new URL(server.url);
  return server.isSse ? new SSEClientTransport(url, how) : new StreamableHTTPClientTransport(url, how);
}

/** Connects to an MCP server in the sandbox. The agent can kill it, so its failure does not withhold the score. */
export async function connectSandboxServer(
  containers: TaskSandbox,
  server: SandboxServer,
  options: { prefix?: string; onOutput(text: string): void; signal?: AbortSignal },
): Promise<Source> {
  const alias = server.name;
  const connection = await Connection.open(() => transportOf(containers, server, options.onOutput), {
    alias,
    signal: options.signal,
  });
  return { ...chosen(connection, { alias, prefix: options.prefix }), close: () => connection.close() };
}
