import { ProctorError } from "../errors.js";
import type { AuthoredCall } from "../task/task.js";
import type { Instance } from "./instance.js";
import { type ToolResult, textOf } from "./tool.js";

/** Makes calls in order, with access to hidden tools. If one fails, it throws an error with the given code. */
export async function callInTurn(
  tools: Instance,
  calls: readonly AuthoredCall[],
  code: ProctorError["code"],
  signal?: AbortSignal,
): Promise<ToolResult[]> {
  const results: ToolResult[] = [];
  for (const { name, arguments: args } of calls) {
    const result = await tools.callTool(name, args, { signal });
    if (result.isError)
      throw new ProctorError(code, `The call of ${name} failed: ${textOf(result).slice(0, 2000)}`);
    results.push(result);
  }
  return results;
}
