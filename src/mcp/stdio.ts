import type { Transport } from "@modelcontextprotocol/server";
import { StdioServerTransport } from "@modelcontextprotocol/server/stdio";
import { LIMITS } from "../limits.js";

/** This process's stdio, for a client that started it. */
export function stdioTransport(): Transport {
  return new StdioServerTransport(process.stdin, process.stdout, { maxBufferSize: LIMITS.mcpMessage });
}
