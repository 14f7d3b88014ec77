import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { messageOf, ProctorError } from "../errors.js";
import type { Proctor } from "../proctor.js";
import { createApp } from "./app.js";
import { chooseToken } from "./token.js";

export interface ServeOptions {
  /** 7100 unless given. Zero takes any free port. */
  port?: number;
  /** Loopback unless given. */
  host?: string;
  /** The default is `PROCTOR_TOKEN`, or else one that is made and saved in the store's folder. */
  token?: string;
}

export interface RunningServer extends AsyncDisposable {
  url: string;
  token: string;
  tokenSource: string;
  /** Stops listening and cuts open requests. Sandboxes end when the `Proctor` closes. */
  close(): Promise<void>;
}

/** Serves the HTTP API. */
export async function serve(proctor: Proctor, options: ServeOptions = {}): Promise<RunningServer> {
  const { port = 7100, host = "127.0.0.1" } = options;
  const token = chooseToken(options.token ?? proctor.engine.host.env.PROCTOR_TOKEN, proctor.store.folder);
  const listener = getRequestListener(createApp(proctor, token.value).fetch);
  // Clients pause between commands while a model thinks, and uploads may be slow.
  const server = createServer({ keepAliveTimeout: 120_000, requestTimeout: 3600_000 }, listener);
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
  const url = `http://${host.includes(":") ? `[${host}]` : host}:${(server.address() as AddressInfo).port}`;
  return { url, token: token.value, tokenSource: token.source, close, [Symbol.asyncDispose]: close };
}
