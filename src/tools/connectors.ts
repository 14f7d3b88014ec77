import {
  InMemoryTransport,
  SSEClientTransport,
  StreamableHTTPClientTransport,
  type Transport,
} from "@modelcontextprotocol/client";
import { getDefaultEnvironment, StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { Connection } from "../mcp/connection.js";
import type { ToolOptions } from "../mcp/tool-choice.js";
import { chosen } from "./chosen-source.js";
import type { Source } from "./definition.js";

export interface SourceOptions extends ToolOptions {
  alias?: string;
  group?: string;
  /** Seconds for a request; 0 for no limit. The default is 600. */
  timeout?: number;
}

export interface UrlOptions extends SourceOptions {
  headers?: Record<string, string>;
}

export interface HubOptions extends SourceOptions {
  /** The Proctor server. The default is `PROCTOR_URL`, or else `http://127.0.0.1:7100`. */
  url?: string;
  /** The default is `PROCTOR_TOKEN`. */
  token?: string;
}

export type McpEntry =
  | { command: string; args?: string[]; env?: Record<string, string>; cwd?: string }
  | { url: string; headers?: Record<string, string>; type?: string };
export type McpConfig = Record<string, McpEntry>;

interface Connectable {
  connect(transport: Transport): Promise<void>;
}
export type InProcessServer = Connectable | (() => Connectable);

interface Opening {
  signal?: AbortSignal;
  onClose?(): Promise<unknown>;
}

function transportTo(url: URL, headers: UrlOptions["headers"], type?: string): Transport {
  const how = { requestInit: { headers } };
  const isSse = type ? type === "sse" : url.pathname.split("/").includes("sse");
  const transport = isSse ? new SSEClientTransport(url, how) : new StreamableHTTPClientTransport(url, how);
  if (transport instanceof StreamableHTTPClientTransport) {
    // Otherwise the server keeps the session, and its containers, until it expires.
    const close = transport.close.bind(transport);
    transport.close = () =>
      Promise.race([
        transport.terminateSession().catch(() => {}),
        new Promise((resolve) => setTimeout(resolve, 5000).unref()),
      ]).then(close);
  }
  return transport;
}

export function openUrl(address: string, options: UrlOptions & Opening, type?: string): Promise<Connection> {
  const url = new URL(address);
  return Connection.open(() => transportTo(url, options.headers, type), { alias: url.hostname, ...options });
}

export function openEntry(
  entry: McpEntry,
  options: SourceOptions & Opening & { alias: string },
): Promise<Connection> {
  if ("url" in entry) return openUrl(entry.url, { ...options, headers: entry.headers }, entry.type);
  if (!entry.command)
    throw new ProctorError("bad_request", `The MCP server ${options.alias} needs a command or a url.`);
  const env = { ...getDefaultEnvironment(), ...entry.env };
  return Connection.open(
    () => new StdioClientTransport({ ...entry, env, maxBufferSize: LIMITS.mcpMessage }),
    options,
  );
}

async function link(server: Connectable): Promise<Transport> {
  const [ours, theirs] = InMemoryTransport.createLinkedPair();
  await server.connect(theirs);
  return ours;
}

/** A server accepts one client at a time, so rollouts that share a server share one connection. */
const shared = new WeakMap<Connectable, { opening: Promise<Connection>; users: number }>();

export async function openServer(server: InProcessServer, options: SourceOptions): Promise<Source> {
  const how = { alias: "server", ...options };
  if (typeof server === "function") return Connection.open(() => link(server()), how);
  const use = shared.get(server) ?? {
    opening: Connection.open(() => link(server), { alias: how.alias }),
    users: 0,
  };
  shared.set(server, use);
  use.users++;
  const release = async () => {
    if (--use.users > 0) return;
    shared.delete(server);
    await (await use.opening).close();
  };
  const whole = await use.opening.catch((error) => release().then(() => Promise.reject(error)));
  return { ...chosen(whole, how), close: release };
}

export async function openHub(name: string, options: HubOptions & Opening): Promise<Connection> {
  const {
    url = process.env.PROCTOR_URL || "http://127.0.0.1:7100",
    token = process.env.PROCTOR_TOKEN,
    signal,
  } = options;
  const headers = { authorization: `Bearer ${token}` };
  const bridges = `${url.replace(/\/$/, "")}/v1/bridges`;
  const body = JSON.stringify({ environment: name });
  const reply = await fetch(bridges, { method: "POST", headers, body, signal })
    .then((response) => response.json() as Promise<{ id: string; error?: { message: string } }>)
    .catch((error) => ({ id: "", error: { message: messageOf(error.cause ?? error) } }));
  if (reply.error)
    throw new ProctorError("bridge_failed", `${url} did not start ${name}: ${reply.error.message}`);
  const onClose = () => fetch(`${bridges}/${reply.id}`, { method: "DELETE", headers }).catch(() => {});
  return openUrl(`${bridges}/${reply.id}/mcp`, { alias: name, ...options, headers, onClose });
}
