import type { Readable } from "node:stream";
import type { Transport } from "@modelcontextprotocol/server";
import { StdioServerTransport } from "@modelcontextprotocol/server/stdio";
import { LIMITS } from "../limits.js";

/** This process's stdio, for a client that started it. */
export function stdioTransport(input: Readable = process.stdin): Transport {
  return new StdioServerTransport(input, process.stdout, { maxBufferSize: LIMITS.mcpMessage });
}
