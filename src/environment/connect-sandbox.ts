import { parseInput } from "../explain-issue.js";
import { resolveImage } from "../image/base-image.js";
import type { Builder } from "../image/build-image.js";
import { defaultBuilder } from "../image/default-builder.js";
import { Sandbox } from "../sandbox/sandbox.js";
import { Resources } from "../task/fields.js";
import { Network } from "../task/network.js";
import { Definition, type Source } from "../tools/definition.js";
import { Instance } from "../tools/instance.js";
import { addSandboxTools } from "./sandbox-tools/add-sandbox-tools.js";
import type { ShellOptions } from "./sandbox-tools/shell.js";

export interface SandboxSourceOptions extends ShellOptions {
  /** `proctor/base` unless given. */
  image?: string;
  network?: Network;
  cpus?: number;
  memory?: string | number;
  group?: string;
  /** The `Proctor` whose engine and log to use. */
  proctor?: Builder;
}

export async function connectSandbox(options: SandboxSourceOptions, signal?: AbortSignal): Promise<Source> {
  const builder = options.proctor ?? (await defaultBuilder());
  const { network, ...resources } = parseInput(Resources.extend({ network: Network.optional() }), options);
  const image = await resolveImage(builder, options.image ?? "proctor/base");
  const sandbox = await Sandbox.start(builder, { image, role: "agent", resources, network, ttl: 0, signal });
  const definition = new Definition("sandbox", {});
  addSandboxTools(definition, sandbox, options);
  return Object.assign(new Instance(definition).asSource(), { sandbox, close: () => sandbox.close() });
}
