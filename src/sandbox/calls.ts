import { once } from "node:events";
import type { Readable } from "node:stream";
import { LIMITS } from "../limits.js";
import type { SandboxProcess } from "./process.js";
import type { Sandbox } from "./sandbox.js";

/** Gives the reply to a request. The request is whatever JSON the sandbox sent. It must not throw. */
export type CallHandler = (request: unknown) => Promise<object>;

/** Beyond this many, callers wait in the sandbox. */
const CALLS_AT_ONCE = 8;

async function readLine(from: Readable): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of from.iterator({ destroyOnReturn: false })) {
    chunks.push(chunk);
    size += chunk.length;
    if (chunk.includes("\n") || size > LIMITS.call) break;
  }
  return Buffer.concat(chunks).toString();
}

async function answer(connection: SandboxProcess, handle: CallHandler): Promise<void> {
  const line = await readLine(connection.stdout);
  connection.stdout.destroy();
  let request: unknown;
  try {
    request = JSON.parse(line);
  } catch {
    // The handler says what it expects.
  }
  connection.stdin.end(JSON.stringify(await handle(request)));
  await connection.exited;
}

/** Answers programs that connect to a Unix socket in the sandbox, until it ends: a line of JSON in, JSON out. */
export function answerCalls(sandbox: Sandbox, socket: string, handle: CallHandler): void {
  const underWay = new Set<Promise<unknown>>();
  const listen = async () => {
    for (;;) {
      const connection = sandbox.accept(socket);
      await Promise.race([once(connection.stdout, "readable"), connection.exited]);
      // With nothing to read, the caller hung up at once, or there is no socket to listen on and this throws.
      if (connection.stdout.readableLength === 0) {
        await connection.exited;
        continue;
      }
      const call = answer(connection, handle)
        .catch(() => {})
        .finally(() => underWay.delete(call));
      underWay.add(call);
      if (underWay.size >= CALLS_AT_ONCE) await Promise.race(underWay);
    }
  };
  // It ends only when the sandbox does.
  listen().catch(() => {});
}
