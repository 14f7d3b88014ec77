import { findEngine } from "../engine/discovery.js";
import { thisHost } from "../engine/host.js";
import { ProctorError } from "../errors.js";
import { Bridge } from "../mcp/bridge.js";
import { relay } from "../mcp/relay.js";
import { stdioTransport } from "../mcp/stdio.js";
import { BridgeSettings } from "../task/bridge-settings.js";
import { parseInput } from "../task/explain-issue.js";
import { note } from "./output.js";

interface Options {
  env?: string[];
  allow?: string[];
  network?: string;
}

/** `NAME` takes this process's value, which keeps a secret off the command line. */
function variableOf(given: string): [string, string] {
  const [name = "", value = process.env[name]] = given.split(/=(.*)/s);
  if (value === undefined) throw new ProctorError("bad_request", `--env ${name}: that variable is not set.`);
  return [name, value];
}

/** It opens no store, as MCP clients start it in any folder. */
export async function bridge(
  image: string,
  command: string[],
  { env = [], allow, network, ...rest }: Options,
): Promise<void> {
  const given = {
    image,
    command: command.length > 0 ? command : undefined,
    env: Object.fromEntries(env.map(variableOf)),
  };
  const settings = parseInput(BridgeSettings, { ...rest, ...given, network: allow ? { allow } : network });
  await using started = await Bridge.start(
    { engine: await findEngine(thisHost(), note), log: note },
    settings,
    { onOutput: (text) => note(text.trimEnd()) },
  );
  const [client, server] = [stdioTransport(), started.open()];
  await new Promise<void>((resolve) => {
    server.onclose = resolve;
    for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(name, () => server.close());
    void relay(client, server);
  });
  if (server.failure) throw server.failure;
}
