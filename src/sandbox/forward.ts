import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import ipaddr from "ipaddr.js";
import { codeOf } from "../errors.js";
import { LIMITS, MiB } from "../limits.js";
import { PORTS, serveEach } from "./listen.js";
import { ROOT, type Sandbox } from "./sandbox.js";
import { join } from "./tunnel.js";

const LOOK_AGAIN_MS = 250;

export interface Listener {
  /** Absent if it listens on every address. */
  address?: string;
  port: number;
}

/** The listening sockets in the text of /proc/net/tcp or tcp6, which writes each word of an address backwards. */
export function parseListeners(table: string): Listener[] {
  const rows = table.matchAll(/^ *\d+: ([\dA-F]{8}|[\dA-F]{32}):([\dA-F]{4}) [\dA-F:]+ 0A /gm);
  return [...rows].map(([, hex = "", port = ""]) => {
    const parsed = ipaddr.process(ipaddr.fromByteArray([...Buffer.from(hex, "hex").swap32()]).toString());
    return { ...(/[^0]/.test(hex) && { address: parsed.toString() }), port: Number.parseInt(port, 16) };
  });
}

export async function listenersOf(sandbox: Sandbox, signal?: AbortSignal): Promise<Listener[]> {
  const read = (path: string) =>
    sandbox.files.read(path, { user: ROOT, limit: 16 * MiB, signal }).catch((error) => {
      // A kernel may have no IPv6.
      if (codeOf(error) !== "not_found") throw error;
    });
  return parseListeners((await Promise.all(["/proc/net/tcp", "/proc/net/tcp6"].map(read))).join("\n"));
}

/** Joins each connection to an ADDRESS:PORT of a sandbox's loopback to one from `dial`, until the sandbox ends. */
export function forward(sandbox: Sandbox, address: string, dial: () => Promise<Duplex>): void {
  const next = async () => {
    const socket = await sandbox.tunnel({ accept: address });
    return {
      socket,
      over: socket.closed ? Promise.resolve() : new Promise((resolve) => socket.once("close", resolve)),
    };
  };
  serveEach(next, LIMITS.connections, async ({ socket }) => join(socket, await dial()));
}

/** Makes the ports that listen on `localhost` in one sandbox answer in another, and those that open later too. */
export async function mirrorLoopback(source: Sandbox, mirror: Sandbox, signal?: AbortSignal): Promise<void> {
  const mirrored = new Set<number>();
  const look = async () => {
    for (const { address = "::1", port } of await listenersOf(source, signal)) {
      const isLocal = ["127.0.0.1", "::1"].includes(address) && !Object.values(PORTS).includes(port);
      if (!isLocal || mirrored.has(port) || mirrored.size >= LIMITS.servicePorts) continue;
      mirrored.add(port);
      forward(mirror, `127.0.0.1:${port}`, () => source.connect(port));
    }
  };
  const watch = async () => {
    while (!(mirror.failure ?? source.failure)) {
      await sleep(LOOK_AGAIN_MS, undefined, { ref: false });
      // A sandbox that is at its limit of processes now may not be the next time.
      await look().catch(() => {});
    }
  };
  await look();
  void watch();
}
