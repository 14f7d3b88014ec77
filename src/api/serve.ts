import { Ceilings } from "../dispatch/sandbox-settings.js";
import { messageOf } from "../errors.js";
import { listenOn } from "../http-server.js";
import type { Proctor } from "../proctor.js";
import { createApp } from "./app.js";
import { Hosting } from "./hosting.js";
import { tend } from "./tend.js";
import { chooseToken } from "./token.js";

export interface ServeOptions {
  /** 7100 unless given. Zero takes any free port. */
  port?: number;
  /** Loopback unless given. */
  host?: string;
  /** The default is `PROCTOR_TOKEN`, or else one that is made and saved in the store's folder. */
  token?: string;
  /** With false it takes up no run that a dead process left. */
  adopt?: boolean;
}

export interface RunningServer extends AsyncDisposable {
  url: string;
  token: string;
  tokenSource: string;
  /** Stops listening and cuts open requests. Sandboxes end when the `Proctor` closes. */
  close(): Promise<void>;
}

/** Serves the HTTP API, and finishes the runs in its store whose processes have died. In a fleet, workers do the work. */
export async function serve(proctor: Proctor, options: ServeOptions = {}): Promise<RunningServer> {
  const { port = 7100, host = "127.0.0.1", adopt = true } = options;
  const token = chooseToken(options.token ?? proctor.host.env.PROCTOR_TOKEN, proctor.store.folder);
  // A wrong ceiling is better reported now than by the first request.
  if (proctor.hasEngine) new Ceilings(proctor.engine);
  const hosting = proctor.hasEngine && !proctor.fleet ? new Hosting(proctor) : undefined;
  try {
    await hosting?.presence.report();
    const { url, close: stopListening } = await listenOn(
      host,
      port,
      createApp(proctor, token.value, hosting).fetch,
    );
    if (adopt) await proctor.runs.adopt().catch((error) => proctor.log(messageOf(error)));
    const stopTending = adopt ? tend(proctor) : undefined;
    const close = async () => {
      stopTending?.();
      await stopListening();
      await hosting?.close();
    };
    return { url, token: token.value, tokenSource: token.source, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await hosting?.close();
    throw error;
  }
}
