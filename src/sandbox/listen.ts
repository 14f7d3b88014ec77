import { once } from "node:events";
import { createServer, type RequestListener, type Server } from "node:http";
import { Duplex } from "node:stream";
import { LIMITS } from "../limits.js";
import type { SandboxProcess } from "./process.js";

/** The part of a sandbox that accepts connections from the programs inside it. */
export interface Acceptor {
  accept(address: string): SandboxProcess;
}

/** The ports on a sandbox's loopback that the control plane serves. */
export const PORTS = { proxy: 61100, tools: 61101, gateway: 61102, outbound: 61103, dns: 61104 };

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

/** A connection, and when it is over. */
type Accepted = { socket: Duplex; over: Promise<unknown> };
type Serve = (socket: Duplex) => unknown;

type Listening = { serve: Serve; sockets: Set<Duplex> };

const servers = new WeakMap<Acceptor, Map<string, Listening>>();

/**
 * Takes connections to a Unix socket or a port in the sandbox, until it ends. Beyond `atOnce`, they wait there.
 * A later call for the same address takes over, and ends the connections that are open.
 */
export function listen(sandbox: Acceptor, address: string | number, atOnce: number, serve: Serve): void {
  const name = typeof address === "number" ? `127.0.0.1:${address}` : address;
  const all = servers.get(sandbox) ?? new Map<string, Listening>();
  const server = all.get(name) ?? { serve, sockets: new Set<Duplex>() };
  if (all.has(name)) {
    server.serve = serve;
    for (const socket of server.sockets) socket.destroy();
    return;
  }
  servers.set(sandbox, all.set(name, server));
  const next = async (): Promise<Accepted> => {
    const connection = sandbox.accept(name);
    await Promise.race([once(connection.stderr, "data"), connection.exited]);
    const socket = socketOf(connection);
    server.sockets.add(socket);
    return { socket, over: connection.exited.finally(() => server.sockets.delete(socket)) };
  };
  serveEach(next, atOnce, ({ socket }) => server.serve(socket));
}

/** Serves the connections or requests that `next` gives, until it fails. */
export function serveEach<Item extends object>(
  next: () => Promise<Item & Partial<Accepted>>,
  atOnce: number,
  serve: (item: Item) => unknown,
): void {
  let open = 0;
  let onRoom = () => {};
  const run = async (item: Item & Partial<Accepted>) => {
    // A caller that hangs up keeps its place until its work is done, or it could start work without end.
    await Promise.allSettled([Promise.resolve(serve(item)).catch(() => item.socket?.destroy()), item.over]);
    open--;
    onRoom();
  };
  const accept = async () => {
    for (;;) {
      void run(await next());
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
export function serveInside(sandbox: Acceptor, port: number, handle: RequestListener): Server {
  const server = createServer(handle);
  listen(sandbox, port, LIMITS.connections, (socket) => server.emit("connection", socket));
  return server;
}
