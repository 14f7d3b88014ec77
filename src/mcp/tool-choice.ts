import type { Tool } from "@modelcontextprotocol/client";
import type { z } from "zod";
import type { ToolChoice } from "../task/bridge-settings.js";

export interface ToolOptions extends z.output<typeof ToolChoice> {
  /** Changes a tool's name, description or schema. Giving nothing leaves the tool out. */
  transform?(tool: Tool): Tool | null | undefined;
}

/** Whether a name fits any of the patterns, in which `*` stands for any text and `?` for one character. */
export function fitsAny(name: string, patterns: readonly string[] = []): boolean {
  return patterns.some((pattern) => {
    // Not a regular expression, which a server's pattern could keep busy for ever.
    let [at, next, star, mark] = [0, 0, -1, 0];
    while (at < name.length) {
      if (pattern[next] === "*") [star, mark] = [next++, at];
      else if (pattern[next] === "?" || pattern[next] === name[at]) [at, next] = [at + 1, next + 1];
      else if (star < 0) return false;
      else [at, next] = [++mark, star + 1];
    }
    return /^\**$/.test(pattern.slice(next));
  });
}

export function isChosen(name: string, { include, exclude }: ToolOptions): boolean {
  return (!include || fitsAny(name, include)) && !fitsAny(name, exclude);
}

const prefixed = (prefix: string | undefined, name: string): string => (prefix ? `${prefix}_${name}` : name);

/** A server's tool as it is offered: chosen, then transformed, then prefixed. */
export function offered(tool: Tool, options: ToolOptions): Tool | undefined {
  const changed = isChosen(tool.name, options) && (options.transform ? options.transform(tool) : tool);
  // A prefix would bring a hidden tool to light.
  if (!changed || (options.prefix && changed.name.startsWith("_"))) return undefined;
  return { ...changed, name: prefixed(options.prefix, changed.name) };
}

/** The server's own name for a tool that is called, if it is on offer and no transform renames it. */
export function originalName(name: string, options: ToolOptions): string | undefined {
  const start = prefixed(options.prefix, "");
  const original = name.slice(start.length);
  return name.startsWith(start) && isChosen(original, options) ? original : undefined;
}

/** The tools on offer, and the server's own name for each. */
export function offerOf(
  all: readonly Tool[],
  options: ToolOptions,
): { tools: Tool[]; originals: Map<string, string> } {
  const pairs = all.flatMap((tool) =>
    [offered(tool, options) ?? []].flat().map((shown) => ({ shown, tool })),
  );
  return {
    tools: pairs.map(({ shown }) => shown),
    originals: new Map(pairs.map(({ shown, tool }) => [shown.name, tool.name])),
  };
}
