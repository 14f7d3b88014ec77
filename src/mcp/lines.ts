import type { JSONRPCMessage } from "@modelcontextprotocol/client";
import { formatBytes } from "../limits.js";

/** Splits a stream into lines, in time that grows only with their length. It throws at one over the limit. */
export class LineSplitter {
  #held: Buffer[] = [];
  #size = 0;

  constructor(private readonly limit: number) {}

  *split(chunk: Buffer): Generator<string> {
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(10, start);
      const piece = chunk.subarray(start, end < 0 ? undefined : end);
      this.#size += piece.length;
      if (this.#size > this.limit)
        throw new RangeError(`sent a message of more than ${formatBytes(this.limit)}`);
      this.#held.push(piece);
      if (end < 0) return;
      start = end + 1;
      this.#size = 0;
      yield Buffer.concat(this.#held.splice(0)).toString();
    }
  }
}

function parsed(text: string): JSONRPCMessage | undefined {
  try {
    const value = JSON.parse(text);
    const isMessage = typeof value.method === "string" || ("id" in value && (value.result || value.error));
    return value.jsonrpc === "2.0" && isMessage ? value : undefined;
  } catch {
    return undefined;
  }
}

/** A line's message, and what else is on it: a banner may lack its line break. */
export function parseLine(line: string): { message?: JSONRPCMessage; noise: string } {
  for (const start of new Set([0, line.search(/\{\s*"(jsonrpc|id|result|method)"\s*:/)])) {
    const message = start >= 0 && parsed(line.slice(start));
    if (message) return { message, noise: line.slice(0, start).trim() };
  }
  return { noise: line.trim() };
}
