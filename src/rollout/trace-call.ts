import type { Store } from "../store/store.js";
import { type ToolResult, textOf } from "../tools/tool.js";

/** The most characters that the trace keeps of a call's arguments, and of its result. */
const TRACED = 4096;

export function traceCall(
  { trace }: Store,
  subject: string,
  name: string,
  given: unknown,
  result: ToolResult,
): void {
  const args = typeof given === "string" ? given : JSON.stringify(given ?? {});
  trace.add(subject, "tool.called", {
    name: name.slice(0, 200),
    arguments: args.slice(0, TRACED),
    result: textOf(result).slice(0, TRACED),
    isError: result.isError,
  });
}
