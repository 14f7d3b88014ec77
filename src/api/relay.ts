import type { IncomingHttpHeaders, IncomingMessage, OutgoingHttpHeaders } from "node:http";
import { pipeline } from "node:stream/promises";
import { RESPONSE_ALREADY_SENT } from "@hono/node-server/utils/response";
import { join } from "../sandbox/tunnel.js";
import type { Call } from "./route.js";

/** These are about one connection, or are a caller's credentials for Proctor. */
const DROPPED = [
  "connection",
  "keep-alive",
  "upgrade",
  "expect",
  "te",
  "authorization",
  "proxy-authorization",
  "cookie",
];

export const without = (headers: IncomingHttpHeaders, names: string[]): IncomingHttpHeaders =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => !names.includes(name)));

const isUpgrade = (message: IncomingMessage) => (message as { upgrade?: boolean }).upgrade === true;

/** The headers with which a request is passed on. A WebSocket's handshake stays one. */
export function headersToPass({ env: { incoming } }: Call, dropped: string[] = []): IncomingHttpHeaders {
  const handshake = isUpgrade(incoming) && { connection: "Upgrade", upgrade: "websocket" };
  return { ...without(incoming.headers, [...DROPPED, ...dropped]), ...handshake };
}

/** A signal that aborts if the client hangs up before it has its whole answer. */
export function hangUpOf({ env: { outgoing } }: Call): AbortSignal {
  const hangUp = new AbortController();
  outgoing.once("close", () => outgoing.writableFinished || hangUp.abort());
  return hangUp.signal;
}

/**
 * Answers with another server's response, and resolves when that is over. After a WebSocket's handshake it carries
 * both directions. A response that is cut short cuts the client's connection too, so it is not taken for a whole one.
 */
export async function relay(
  { env: { incoming, outgoing } }: Call,
  response: IncomingMessage,
  given: IncomingHttpHeaders = response.headers,
): Promise<Response> {
  const headers: OutgoingHttpHeaders = without(given, [...DROPPED, "transfer-encoding", "trailer"]);
  if (isUpgrade(response) && isUpgrade(incoming)) {
    outgoing.writeHead(101, { ...headers, connection: "Upgrade", upgrade: "websocket" }).flushHeaders();
    const [near, far] = [incoming.socket, response.socket];
    join(near, far);
    await Promise.all(
      [near, far].map((each) => each.closed || new Promise((resolve) => each.once("close", resolve))),
    );
  } else if (incoming.method === "HEAD") {
    // Hono answers HEAD itself, from the response that it is given.
    const pairs = Object.entries(headers).map(([name, value]): [string, string] => [name, String(value)]);
    return new Response(null, { status: response.resume().statusCode, headers: pairs });
  } else {
    outgoing.writeHead(response.statusCode as number, headers);
    if (headers["content-length"] === undefined) outgoing.flushHeaders();
    await pipeline(response, outgoing).catch(() => {});
  }
  return RESPONSE_ALREADY_SENT;
}
