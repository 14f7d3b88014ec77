import { allBytes } from "../../../bytes.js";
import { type AppletHost, type AppletOptions, AS_APPLET, ROOT, runApplet } from "../../applet.js";
import { CommandChannel } from "../../command-channel.js";
import { FRAME } from "../../frames.js";
import { Pipe } from "../../pipe.js";
import { HeldSandbox, type SandboxRequest } from "./held-sandbox.js";
import type { Holder } from "./holder.js";

/** A sandbox in which the backend runs applets of the guest as root, for purposes of its own. */
export interface AppletSandbox extends AsyncDisposable {
  run(args: string[], options?: AppletOptions & { input?: AsyncIterable<Uint8Array> }): Promise<void>;
  /** Ends the sandbox, makes a layer of what the applets have written, and returns its name. */
  keep(): Promise<string>;
}

export async function startAppletSandbox(holder: Holder, request: SandboxRequest): Promise<AppletSandbox> {
  const sandbox = await HeldSandbox.start(holder, request, "build");
  const pipe = new Pipe(sandbox.stdio);
  // Without a greeting, the guest would exit after two minutes.
  pipe.request(FRAME.hello, {}, () => {}).catch(() => {});
  const host: AppletHost = {
    // A layer's build has a time limit of its own.
    openApplet: (request, consume, signal) =>
      new CommandChannel(
        pipe,
        { ...AS_APPLET, ...request, env: {}, user: ROOT, timeout: 0 },
        consume,
        signal,
      ),
  };
  return {
    run: async (args, options = {}) =>
      void (await allBytes(runApplet(host, args, { ...options, user: ROOT }))),
    keep: () => sandbox.snapshot(0, { isLast: true }),
    [Symbol.asyncDispose]: () => sandbox.remove(),
  };
}
