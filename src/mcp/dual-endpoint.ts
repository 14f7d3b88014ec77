import { createMcpHandler, isLegacyRequest, type Server, type Transport } from "@modelcontextprotocol/server";
import { LIMITS } from "../limits.js";
import { type Bounds, HttpEndpoint } from "./http-endpoint.js";

export interface Endpoint {
  fetch(request: Request): Promise<Response>;
  close(): Promise<void>;
}

export interface DualEndpoint extends Endpoint {
  /** Tells the listening clients of 2026. Older ones hear it through their own servers. */
  toolsChanged(): void;
}

/**
 * Streamable HTTP for old clients and new. Those of 2026 have no sessions, and get a server from `perRequest`
 * each time. Older ones get a session from `connect`, or without it are served the same way.
 */
export function dualEndpoint(
  perRequest: () => Server,
  connect?: (transport: Transport) => Promise<void>,
  most: Bounds = { sessions: LIMITS.mcpSessions, bytes: LIMITS.mcpMessage },
): DualEndpoint {
  const size = { maxRequestBodySize: most.bytes };
  const stateless = createMcpHandler(perRequest, { ...size, logger: {} });
  const sessions = connect && new HttpEndpoint(connect, most);
  return {
    fetch: async (request) =>
      (sessions && (await isLegacyRequest(request, undefined, size)) ? sessions : stateless).fetch(request),
    toolsChanged: () => stateless.notify.toolsChanged(),
    close: async () => void (await Promise.all([stateless.close(), sessions?.close()])),
  };
}
