import { equal } from "node:assert/strict";
import { Client, StreamableHTTPClientTransport, type Transport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { resolveImage } from "../src/image/base-image.js";
import { buildImage } from "../src/image/build-image.js";
import { connectImage } from "../src/index.js";
import { packagePath } from "../src/package-root.js";
import { timeInTurns } from "./compare.js";
import { startServer } from "./server.js";

const TARGET = 1.5;

async function clientOn(transport: Transport): Promise<Client> {
  const client = new Client({ name: "bench", version: "1" });
  await client.connect(transport);
  return client;
}

/** One call of mcp-server-time by each door, against the same client over `docker run -i`. */
export async function benchBridge(engine: Engine): Promise<boolean> {
  const builder = { engine, log: () => {} };
  const { name: image } = await buildImage(builder, {
    ...{ repository: "proctor/bench", title: "mcp-server-time", context: [], online: true, timeout: 900 },
    dockerfile:
      'FROM proctor/base\nRUN uv pip install --quiet mcp-server-time\nENTRYPOINT ["mcp-server-time"]',
    parents: [await resolveImage(builder, "proctor/base")],
  });
  await using server = await startServer();
  await using library = await connectImage(image);
  const { id } = await server.post<{ id: string }>("/v1/bridges", { image });
  const started = (command: string, ...args: string[]) =>
    clientOn(new StdioClientTransport({ command, args, env: process.env as Record<string, string> }));
  const clients = {
    "docker run -i": await started(
      "docker",
      "--host",
      engine.info.host,
      "run",
      "--rm",
      "-i",
      "--network=none",
      image,
    ),
    connectImage: library.client,
    "proctor bridge": await started(process.execPath, packagePath("dist/cli/main.js"), "bridge", image),
    "/v1/bridges": await clientOn(
      new StreamableHTTPClientTransport(new URL(`${server.url}/v1/bridges/${id}/mcp`), {
        requestInit: { headers: server.headers },
      }),
    ),
  };
  const call = (client: Client) => async () => {
    const result = await client.callTool({ name: "get_current_time", arguments: { timezone: "UTC" } });
    equal(JSON.stringify(result.content).includes("+00:00"), true);
  };
  const contenders = Object.fromEntries(
    Object.entries(clients).map(([name, client]) => [name, call(client)]),
  );
  const timings = Object.entries(await timeInTurns(contenders, { rounds: 8, secondsPerTurn: 1 }));
  await Promise.all(Object.values(clients).map((client) => client.close()));

  const ratioOf = (median: number) => median / (timings[0]?.[1].median ?? 0);
  const rows = timings.map(([name, { median, p95 }]) => [
    name,
    `${median.toFixed(2)} (${p95.toFixed(2)})`,
    ratioOf(median).toFixed(2),
  ]);
  // Over HTTP the client has another transport, so that row is no like for like.
  const isMet = timings.slice(0, 3).every(([, { median }]) => ratioOf(median) <= TARGET);
  console.log(
    `${table([["Door", "ms (p95)", "Ratio"], ...rows])}\nTarget: at most ${TARGET} on stdio. ${isMet ? "Met" : "Missed"}.`,
  );
  return isMet;
}
