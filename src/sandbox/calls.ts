import type { Duplex, Readable } from "node:stream";
import { LIMITS } from "../limits.js";
import { listen } from "./listen.js";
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

async function answer(connection: Duplex, handle: CallHandler): Promise<void> {
  const line = await readLine(connection);
  connection.resume();
  let request: unknown;
  try {
    request = JSON.parse(line);
  } catch {
    // The handler says what it expects.
  }
  connection.end(JSON.stringify(await handle(request)));
}

/** Answers programs that connect to a Unix socket in the sandbox, until it ends: a line of JSON in, JSON out. */
export function answerCalls(sandbox: Sandbox, socket: string, handle: CallHandler): void {
  listen(sandbox, socket, CALLS_AT_ONCE, (connection) => answer(connection, handle));
}
