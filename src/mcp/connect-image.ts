import type { Client } from "@modelcontextprotocol/client";
import { parseInput } from "../explain-issue.js";
import type { Builder } from "../image/build-image.js";
import { defaultBuilder } from "../image/default-builder.js";
import { BridgeSettings } from "../task/bridge-settings.js";
import { Bridge, type BridgeHooks } from "./bridge.js";
import { Connection } from "./connection.js";
import type { ToolOptions } from "./tool-choice.js";

export interface ImageOptions
  extends Partial<Omit<BridgeSettings, "image" | "memory">>,
    BridgeHooks,
    Pick<ToolOptions, "transform"> {
  /** As `512m`. */
  memory?: string | number;
  /** A client of your own, to answer a server that asks for sampling, roots or input. */
  client?: Client;
  /** The `Proctor` whose engine and log to use. The default is the engine that `proctor doctor` reports, and no log. */
  proctor?: Builder;
}

/**
 * Runs an image's stdio MCP server in a sandbox, and connects to it.
 *
 * @example await using fetcher = await connectImage("mcp/fetch", { network: { allow: ["example.com"] } });
 */
export async function connectImage(image: string, options: ImageOptions = {}): Promise<Connection> {
  const { client, proctor, transform, onOutput, onConnection, ttl, signal, ...given } = options;
  const settings = parseInput(BridgeSettings, { ...given, image });
  return connectBridge(proctor ?? (await defaultBuilder()), settings, {
    client,
    transform,
    onOutput,
    onConnection,
    ttl,
    signal,
  });
}

export async function connectBridge(
  builder: Builder,
  settings: BridgeSettings,
  options: BridgeHooks & Pick<ImageOptions, "client" | "transform">,
): Promise<Connection> {
  const { client, transform, signal } = options;
  // The connection chooses the tools, so that its client can still reach the hidden ones.
  const { prefix, include, exclude, ...whole } = settings;
  const bridge = await Bridge.start(builder, whole, options);
  try {
    // The bridge keeps the time itself, and says more when it runs out.
    const how = {
      alias: settings.alias ?? settings.image,
      client,
      timeout: 0,
      signal,
      onClose: () => bridge.close(),
    };
    return await Connection.open(() => bridge.open(), { ...how, prefix, include, exclude, transform });
  } catch (error) {
    await bridge.close();
    throw error;
  }
}
