import { PassThrough } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { findEngine } from "../engine/discovery.js";
import { thisHost } from "../engine/host.js";
import { parseInput } from "../explain-issue.js";
import { Bridge } from "../mcp/bridge.js";
import { relay } from "../mcp/relay.js";
import { stdioTransport } from "../mcp/stdio.js";
import { BridgeSettings } from "../task/bridge-settings.js";
import { variablesOf } from "./build.js";
import { note } from "./output.js";
import { imageFrom } from "./sandbox-source.js";

const LAST_REPLIES_MS = 10_000;

interface Options {
  env?: string[];
  allow?: string[];
  network?: string;
}

/** It opens no store, as MCP clients start it in any folder. */
export async function bridge(
  source: string,
  command: string[],
  { env = [], allow, network, ...rest }: Options,
): Promise<void> {
  const builder = { engine: await findEngine(thisHost(), note), log: note };
  const given = {
    image: await imageFrom(builder, source),
    command: command.length > 0 ? command : undefined,
    env: variablesOf("--env", env),
  };
  const settings = parseInput(BridgeSettings, { ...rest, ...given, network: allow ? { allow } : network });
  await using started = await Bridge.start(builder, settings, { onOutput: (text) => note(text.trimEnd()) });
  const input = process.stdin.pipe(new PassThrough(), { end: false });
  const [client, server] = [stdioTransport(input), started.open()];
  // Requests that were piped in are still answered.
  process.stdin.once("end", async () => {
    const deadline = Date.now() + LAST_REPLIES_MS;
    do await sleep(10);
    while (server.isBusy && Date.now() < deadline);
    await server.close();
  });
  await new Promise<void>((resolve) => {
    server.onclose = resolve;
    for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(name, () => server.close());
    void relay(client, server);
  });
  process.stdin.destroy();
  if (server.failure) throw server.failure;
}
