import { once } from "node:events";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { stdioTransport } from "../mcp/stdio.js";
import { tracedServers } from "../rollout/served-tools.js";
import { withProctor } from "./control-plane.js";
import type { CommonOptions } from "./load-tasks.js";
import { imageFrom, taskFrom } from "./sandbox-source.js";

export async function mcp(
  location: string,
  options: CommonOptions & { allow?: string[]; ttl?: number },
): Promise<void> {
  const task = await taskFrom(location, options);
  await withProctor(async (proctor, signal) => {
    const from = task ? { task } : { image: await imageFrom(proctor, location) };
    await using sandbox = await proctor.startSandbox({ ...from, ttl: options.ttl ?? 24 * 3600, signal });
    const tools = await proctor.toolsOf(sandbox, { allow: options.allow });
    const make = tracedServers(proctor.store, sandbox.id, tools, proctor.findSandbox(sandbox.id).prompt);
    const server = serveStdio(make, { transport: stdioTransport() });
    await Promise.race([once(process.stdin, "end"), once(signal, "abort"), sandbox.ended]);
    await server.close();
  });
}
