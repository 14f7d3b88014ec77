import { LIMITS } from "../limits.js";
import { connectBridge } from "../mcp/connect-image.js";
import { isChosen } from "../mcp/tool-choice.js";
import type { ToolSource } from "../plan/tools-plan.js";
import { openEntry } from "../tools/connectors.js";
import { Definition, type Source } from "../tools/definition.js";
import { type Instance, SingleUseInstance } from "../tools/instance.js";
import type { BuiltTask } from "./built-task.js";
import type { Trace } from "./playable-task.js";
import { connectSandboxServer } from "./sandbox-servers.js";
import type { TaskSandbox } from "./task-sandbox.js";

interface ToolsContext {
  built: BuiltTask;
  /** Only servers inside the sandbox wait for this. The others start while the sandbox does. */
  starting: Promise<TaskSandbox>;
  trace: Trace;
}

/** Returns a function that records what a server prints, up to the limit for a log. */
function outputRecorder({ trace }: ToolsContext, alias: string): (text: string) => void {
  let room: number = LIMITS.log;
  return (text) => {
    if (room > 0) trace("bridge.output", { alias, text: text.slice(0, room) });
    room -= Math.max(text.length, 100);
  };
}

async function openSource(source: ToolSource, context: ToolsContext, signal?: AbortSignal): Promise<Source> {
  if (source.kind === "outside")
    return openEntry(source.server, { alias: source.alias, prefix: source.prefix, signal });
  if (source.kind === "sandbox") {
    const { server, prefix } = source;
    const onOutput = outputRecorder(context, server.name);
    return connectSandboxServer(await context.starting, server, { prefix, onOutput, signal });
  }
  const { host, plan } = context.built;
  const alias = source.settings.alias ?? source.settings.image;
  return connectBridge(
    { engine: host.engine, log: host.log, aliases: plan.sandbox.aliases },
    source.settings,
    {
      onOutput: outputRecorder(context, alias),
      onConnection: (decision) => context.trace("network.connection", { alias, ...decision }),
      signal,
    },
  );
}

/** Starts a session's own MCP servers. The control plane holds the connections, and the agent gets only visible tools. */
export function openTaskTools(context: ToolsContext, signal?: AbortSignal): Promise<Instance> {
  const { tools: plan } = context.built.plan;
  const definition = new Definition("tools", {});
  for (const source of plan.sources)
    definition.connectors.push({ open: (signal) => openSource(source, context, signal) });
  const tools = new SingleUseInstance(definition);
  tools.filters.push((name) => !isChosen(name, plan));
  return tools.connect(signal);
}
