import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { messageOf, ProctorError } from "./errors.js";

export type Fetch = Parameters<typeof getRequestListener>[0];

/** Listens. `close` stops that, and cuts open requests. */
export async function listenOn(
  host: string,
  port: number,
  fetch: Fetch,
): Promise<{ url: string; close(): Promise<void> }> {
  // Clients pause between commands while a model thinks, and uploads may be slow.
  const server = createServer(
    { keepAliveTimeout: 120_000, requestTimeout: 3600_000 },
    getRequestListener(fetch),
  );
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
    await closed;
  };
  return {
    url: `http://${host.includes(":") ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`,
    close,
  };
}
