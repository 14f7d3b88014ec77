import { ProctorError } from "../errors.js";
import { resolveImage } from "../image/base-image.js";
import type { Builder, Image } from "../image/build-image.js";
import { newId } from "../new-id.js";
import type { Command } from "../sandbox/command.js";
import type { Decision } from "../sandbox/proxy.js";
import { Sandbox } from "../sandbox/sandbox.js";
import type { BridgeSettings } from "../task/bridge-settings.js";
import { ServerProcess } from "./server-process.js";

export interface BridgeHooks {
  /** Gets what the server prints besides messages. The default is the builder's log. */
  onOutput?(text: string): void;
  onConnection?(decision: Decision): void;
  /** Seconds until the container is removed. The default is never. */
  ttl?: number;
  signal?: AbortSignal;
}

function commandOf({ command, args }: BridgeSettings, { entrypoint, cmd, name }: Image): Command {
  if (typeof command === "string") return args ? ["sh", "-c", `${command} "$@"`, "sh", ...args] : command;
  const argv = command ? [...command, ...(args ?? [])] : [...entrypoint, ...(args ?? cmd)];
  if (argv.length === 0) throw new ProctorError("bad_request", `${name} has no entrypoint. Give a command.`);
  // HUD's own command serves HTTP unless it is told otherwise.
  const isHud = /\bhud dev\b/.test(argv.join(" ")) && !argv.join(" ").includes("--stdio");
  if (!isHud) return argv;
  return argv.includes("dev")
    ? [...argv, "--stdio"]
    : argv.map((word) => word.replace(/\bhud dev\b/, "$& --stdio"));
}

/** A container for an image's MCP server, with a sandbox's limits and teardown. */
export class Bridge implements AsyncDisposable {
  readonly id = newId("bridge");

  private constructor(
    readonly sandbox: Sandbox,
    /** Starts the server. A stdio server has one client, so each client gets a process of its own. */
    readonly open: () => ServerProcess,
  ) {}

  static async start(builder: Builder, settings: BridgeSettings, hooks: BridgeHooks = {}): Promise<Bridge> {
    const { env, user, network, alias = settings.image } = settings;
    const {
      onOutput = (text) => builder.log(`${alias}: ${text.trimEnd()}`),
      onConnection = ({ host, port, denied }) =>
        builder.log(`${alias}: ${host}:${port} ${denied ? `denied: ${denied}` : "allowed"}`),
      ttl = 0,
      signal,
    } = hooks;
    const image = await resolveImage(builder, settings.image);
    const command = commandOf(settings, image);
    // Variables go down the pipe, so they are on no command line and in no record of the engine.
    const sandbox = await Sandbox.start(builder, {
      image,
      role: "bridge",
      resources: settings,
      env,
      network,
      onConnection,
      ttl,
      signal,
    });
    return new Bridge(
      sandbox,
      () => new ServerProcess(sandbox.spawn(command, { user, timeout: 0 }), settings, onOutput),
    );
  }

  /** Resolves once the container is removed. */
  close(): Promise<void> {
    return this.sandbox.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
