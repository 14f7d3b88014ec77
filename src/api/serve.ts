import { messageOf } from "../errors.js";
import { listenOn } from "../http-server.js";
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

const ADOPT_MS = 5000;

/** Serves the HTTP API, and finishes the runs in its store whose processes have died. */
export async function serve(proctor: Proctor, options: ServeOptions = {}): Promise<RunningServer> {
  const { port = 7100, host = "127.0.0.1" } = options;
  const token = chooseToken(options.token ?? proctor.engine.host.env.PROCTOR_TOKEN, proctor.store.folder);
  const { url, close: stopListening } = await listenOn(host, port, createApp(proctor, token.value).fetch);
  const adopt = () => proctor.runs.adopt().catch((error) => proctor.log(messageOf(error)));
  const adopting = setInterval(adopt, ADOPT_MS);
  await adopt();
  const close = () => {
    clearInterval(adopting);
    return stopListening();
  };
  return { url, token: token.value, tokenSource: token.source, close, [Symbol.asyncDispose]: close };
}
