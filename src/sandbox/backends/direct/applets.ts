import { buffer } from "node:stream/consumers";
import { type AppletOptions, runApplet, type Spawner } from "../../applet.js";
import { FRAME } from "../../frames.js";
import { Pipe } from "../../pipe.js";
import { SandboxProcess } from "../../process.js";
import { HeldSandbox, type SandboxRequest } from "./held-sandbox.js";
import type { Holder } from "./holder.js";

/** A sandbox in which the backend runs applets of the guest as root, for purposes of its own. */
export interface AppletSandbox extends AsyncDisposable {
  run(args: string[], options?: AppletOptions & { input?: AsyncIterable<Uint8Array> }): Promise<void>;
  /** Makes a layer of what the applets have written, and returns its name. */
  keep(): Promise<string>;
}

export async function startAppletSandbox(holder: Holder, request: SandboxRequest): Promise<AppletSandbox> {
  const sandbox = await HeldSandbox.start(holder, request, "build");
  const pipe = new Pipe(sandbox.stdio);
  // Without a greeting, the guest would exit after two minutes.
  pipe.request(FRAME.hello, {}, () => {}).catch(() => {});
  const asRoot = { env: {}, cwd: "/", user: "0:0", timeout: 0, hasInput: true, collected: false };
  const spawner: Spawner = {
    spawn: (argv, { signal }) => new SandboxProcess(pipe, { ...asRoot, argv: [argv].flat() }, signal),
  };
  return {
    run: async (args, options = {}) => void (await buffer(runApplet(spawner, args, options))),
    keep: () => sandbox.snapshot(0),
    [Symbol.asyncDispose]: () => sandbox.remove(),
  };
}
