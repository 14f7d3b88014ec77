import { offerOf, type ToolOptions } from "../mcp/tool-choice.js";
import type { Source } from "./definition.js";

/** A view of a source with only some of its tools, perhaps renamed. Closing it closes nothing. */
export function chosen(
  whole: Pick<Source, "tools" | "callTool">,
  options: ToolOptions & { alias: string },
): Source {
  const { tools, originals } = offerOf(whole.tools, options);
  return {
    alias: options.alias,
    tools,
    callTool: (name, ...rest) => whole.callTool(originals.get(name) ?? "", ...rest),
    close: async () => {},
  };
}
