import { contentHash } from "../content-hash.js";
import { ProctorError } from "../errors.js";
import type { Definition, Source } from "./definition.js";
import type { LocalTool, Tool } from "./tool.js";

/** Where a call by some name goes. */
export interface Route {
  /** The tool as its source lists it. */
  tool: Tool;
  group?: string;
  local?: LocalTool;
  source?: Source;
}

/** Rewrites a tool's name, because MCP allows names that providers refuse. */
function providerSafe(name: string): string {
  const safe = name.replace(/[^\w-]/g, "_");
  return safe.length <= 64 ? safe : `${safe.slice(0, 55)}_${contentHash(name).slice(0, 8)}`;
}

/** Gives every tool one name. The environment's own tools keep theirs. */
export function routesOf(
  { tools, options, connectors }: Definition,
  sources: readonly Source[],
): Map<string, Route> {
  const routes = new Map<string, Route>(
    [...tools].map(([name, local]) => [name, { tool: local.listing, group: local.group, local }]),
  );
  const { conflicts = "prefix" } = options;
  for (const [index, source] of sources.entries()) {
    for (const tool of source.tools) {
      let name = providerSafe(tool.name);
      const holder = routes.get(name);
      if (holder && conflicts === "error") {
        const message = `Both ${holder.source?.alias ?? "the environment"} and ${source.alias} have a tool ${name}. Give one a prefix.`;
        throw new ProctorError("conflict", message);
      }
      // A hidden tool gets no prefix, because that would make it visible.
      if (
        holder &&
        (conflicts !== "prefix" || name.startsWith("_")) &&
        (conflicts !== "last_wins" || holder.local)
      )
        continue;
      for (let count = 1; conflicts === "prefix" && routes.has(name); count++)
        name = providerSafe(`${source.alias.replace(/^[\W_]+/, "")}${count > 1 ? count : ""}_${tool.name}`);
      routes.set(name, { tool, group: connectors[index]?.group, source });
    }
  }
  return routes;
}
