import { getRequestListener } from "@hono/node-server";
import { LIMITS } from "../limits.js";
import { dualEndpoint, type Endpoint } from "../mcp/dual-endpoint.js";
import { PORTS, serveInside } from "../sandbox/listen.js";
import type { Session } from "../session/session.js";
import type { Store } from "../store/store.js";
import type { Instance } from "../tools/instance.js";
import { toolServer } from "../tools/tool-server.js";
import { traceCall } from "./trace-call.js";

/** The most MCP sessions at once. An agent needs few, and may be hostile. */
const SESSIONS = 16;

/** Makes servers of an agent's tools, whose calls go into the trace. */
export function tracedServers(store: Store, subject: string, tools: Instance, instructions?: string) {
  const make = () =>
    toolServer(tools, { instructions, onCall: (...call) => traceCall(store, subject, ...call) });
  return Object.assign(make, { watchers: tools.watchers });
}

export function toolEndpoint(
  make: ReturnType<typeof tracedServers>,
  bytes: number = LIMITS.mcpMessage,
): Endpoint {
  const endpoint = dualEndpoint(make, (transport) => make().connect(transport), {
    sessions: SESSIONS,
    bytes,
  });
  make.watchers.add(endpoint.toolsChanged);
  return endpoint;
}

/** Offers the task's tools to programs in the sandbox, at `$PROCTOR_MCP_URL`. */
export function serveToolsInside(store: Store, { sandbox, subject }: Session, tools: Instance): void {
  const endpoint = toolEndpoint(tracedServers(store, subject, tools), LIMITS.call);
  serveInside(sandbox, PORTS.tools, getRequestListener(endpoint.fetch, { overrideGlobalObjects: false }));
  sandbox.env.PROCTOR_MCP_URL = `http://${sandbox.ownHost}:${PORTS.tools}/mcp`;
  sandbox.companions.push(endpoint);
}
