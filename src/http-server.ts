import { once } from "node:events";
import {
  type ClientRequest,
  createServer,
  type IncomingMessage,
  type Server,
  ServerResponse,
} from "node:http";
import { createServer as createSecureServer, type ServerOptions } from "node:https";
import type { AddressInfo, Socket } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { messageOf, ProctorError } from "./errors.js";

export type Fetch = Parameters<typeof getRequestListener>[0];

/** The response to a request, once its head has come. After an upgrade, its `socket` carries the new protocol. */
export function responseTo(request: ClientRequest): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    request.on("error", reject).once("response", resolve);
    request.once("upgrade", (response, socket, head) => {
      socket.on("error", () => {}).unshift(head);
      resolve(response);
    });
  });
}

/** Passes a WebSocket's handshake to the routes like any other request. It returns the sockets that are open that way. */
function acceptUpgrades(server: Server, isSecure: boolean): Set<Socket> {
  const upgraded = new Set<Socket>();
  server.on("upgrade", (request, stream, head) => {
    const socket = stream as Socket;
    socket.on("error", () => {}).unshift(head);
    const { upgrade, "content-length": length, "transfer-encoding": encoding } = request.headers;
    if (
      request.method !== "GET" ||
      upgrade?.toLowerCase() !== "websocket" ||
      Number(length) > 0 ||
      encoding
    ) {
      // Node has stopped parsing. An offer such as h2c is declined by reading the request again without it.
      const { method, url, httpVersion, rawHeaders } = request;
      const lines = rawHeaders.flatMap((name, at) =>
        at % 2 || /^upgrade$/i.test(name) ? [] : `${name}: ${rawHeaders[at + 1]}`,
      );
      socket.unshift(
        Buffer.from([`${method} ${url} HTTP/${httpVersion}`, ...lines, "\r\n"].join("\r\n"), "latin1"),
      );
      return void server.emit(isSecure ? "secureConnection" : "connection", socket);
    }
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    try {
      response.assignSocket(socket);
    } catch {
      // The connection is still answering an earlier request.
      return void socket.destroy();
    }
    upgraded.add(socket.once("close", () => upgraded.delete(socket)));
    // Node passes this on only for connections that it still parses.
    socket.on("drain", () => response.emit("drain"));
    server.emit(
      "request",
      request,
      response.once("finish", () => socket.destroySoon()),
    );
  });
  return upgraded;
}

/** Listens. `close` stops that, and cuts open requests. */
export async function listenOn(
  host: string,
  port: number,
  fetch: Fetch,
  tls?: ServerOptions,
): Promise<{ url: string; port: number; close(): Promise<void> }> {
  // Clients pause between commands while a model thinks, and uploads may be slow.
  const options = { keepAliveTimeout: 120_000, requestTimeout: 3600_000, ...tls };
  const server = tls ? createSecureServer(options) : createServer(options);
  server.on("request", getRequestListener(fetch));
  const upgraded = acceptUpgrades(server, tls !== undefined);
  try {
    await once(server.listen(port, host), "listening");
  } catch (cause) {
    throw new ProctorError("bad_request", `Could not listen on ${host}, port ${port}: ${messageOf(cause)}.`, {
      cause,
    });
  }
  const close = async () => {
    const closed = new Promise((resolve) => server.close(resolve));
    server.closeAllConnections();
    for (const socket of upgraded) socket.destroy();
    await closed;
  };
  const taken = (server.address() as AddressInfo).port;
  return {
    url: `${tls ? "https" : "http"}://${host.includes(":") ? `[${host}]` : host}:${taken}`,
    port: taken,
    close,
  };
}
