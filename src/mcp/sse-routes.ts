import { randomUUID } from "node:crypto";
import { parseJSONRPCMessage, type Transport } from "@modelcontextprotocol/server";
import { Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import { streamSSE } from "hono/streaming";
import { LIMITS } from "../limits.js";
import { rpcError } from "./http-endpoint.js";

/** MCP's transport of 2024, which the official server package no longer has: a stream down, and posts up. */
export function sseRoutes(connect: (transport: Transport) => Promise<void>): Hono {
  const sessions = new Map<string, Transport>();
  return new Hono()
    .get("/", (call) => {
      if (sessions.size >= LIMITS.mcpSessions) return rpcError(429, "There are too many sessions.");
      return streamSSE(call, async (events) => {
        const id = randomUUID();
        let end = () => {};
        const ended = new Promise<void>((resolve) => {
          end = resolve;
        });
        const transport: Transport = {
          start: () => events.writeSSE({ event: "endpoint", data: `${call.req.path}?session=${id}` }),
          send: (message) => events.writeSSE({ event: "message", data: JSON.stringify(message) }),
          close: async () => end(),
        };
        events.onAbort(end);
        sessions.set(id, transport);
        await connect(transport);
        await ended;
        sessions.delete(id);
        transport.onclose?.();
      });
    })
    .post("/", bodyLimit({ maxSize: LIMITS.mcpMessage }), async (call) => {
      const transport = sessions.get(call.req.query("session") ?? "");
      if (!transport) return rpcError(404, "There is no such session. It may have ended.");
      const message = await call.req
        .json()
        .then(parseJSONRPCMessage)
        .catch(() => undefined);
      if (!message) return rpcError(400, "That is no JSON-RPC message.");
      transport.onmessage?.(message, { request: call.req.raw });
      return call.body(null, 202);
    });
}
