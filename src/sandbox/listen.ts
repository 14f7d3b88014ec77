import { once } from "node:events";
import { createServer, type RequestListener, type Server } from "node:http";
import { Duplex } from "node:stream";
import { LIMITS } from "../limits.js";
import type { SandboxProcess } from "./process.js";
import type { Sandbox } from "./sandbox.js";

/** The ports on a sandbox's loopback that the control plane serves. */
export const PORTS = { proxy: 61100, tools: 61101, gateway: 61102 };

function socketOf({ stdin, stdout, exited }: SandboxProcess): Duplex {
  const socket: Duplex = new Duplex({
    read: () => stdout.resume(),
    write: (data, _, done) => stdin.write(data, done),
    final: (done) => stdin.end(done),
    destroy: (error, done) => {
      stdin.destroy();
      stdout.destroy();
      done(error);
    },
  });
  stdout.on("data", (data) => socket.push(data) || stdout.pause()).on("end", () => socket.push(null));
  exited.catch(() => socket.destroy());
  return socket.on("error", () => {});
}

/** Takes connections to a Unix socket or a port in the sandbox, until it ends. Beyond `atOnce`, they wait there. */
export function listen(
  sandbox: Sandbox,
  address: string | number,
  atOnce: number,
  serve: (socket: Duplex) => unknown,
): void {
  let open = 0;
  let onRoom = () => {};
  const run = async (connection: SandboxProcess) => {
    const socket = socketOf(connection);
    // A caller that hangs up keeps its place until its work is done, or it could start work without end.
    await Promise.allSettled([
      Promise.resolve(serve(socket)).catch(() => socket.destroy()),
      connection.exited,
    ]);
    open--;
    onRoom();
  };
  const accept = async () => {
    for (;;) {
      const connection = sandbox.accept(address);
      await Promise.race([once(connection.stderr, "data"), connection.exited]);
      void run(connection);
      if (++open >= atOnce)
        await new Promise<void>((resolve) => {
          onRoom = resolve;
        });
    }
  };
  // It ends only when the sandbox does.
  accept().catch(() => {});
}

/** Serves HTTP on a port of the sandbox's loopback. Nothing listens on this machine. */
export function serveInside(sandbox: Sandbox, port: number, handle: RequestListener): Server {
  const server = createServer(handle);
  listen(sandbox, port, LIMITS.connections, (socket) => server.emit("connection", socket));
  return server;
}
