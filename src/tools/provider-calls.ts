import { messageOf, ProctorError } from "../errors.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import { type Args, forModel, type ToolResult, textOf, textOfBlock } from "./tool.js";

interface GeminiCall {
  id?: string;
  name?: string;
  args?: Args;
}

export type ClaudeBlock =
  | { type: "text"; text: string }
  | {
      type: "image";
      source: {
        type: "base64";
        media_type: "image/png" | "image/jpeg" | "image/gif" | "image/webp";
        data: string;
      };
    };

/** The answer to each provider's tool call. */
export type ReplyTo<Call> = Call extends { type: "function" }
  ? { role: "tool"; tool_call_id: string; content: string }
  : Call extends { type: "function_call" }
    ? { type: "function_call_output"; call_id: string; output: string }
    : Call extends { type: "tool_use" }
      ? { type: "tool_result"; tool_use_id: string; content: ClaudeBlock[]; is_error?: boolean }
      : Call extends { type: "tool-call" }
        ? {
            type: "tool-result";
            toolCallId: string;
            toolName: string;
            output: { type: "text" | "error-text"; value: string };
          }
        : Call extends { type: string }
          ? never
          : "args" extends keyof Call
            ? GeminiReply
            : "functionCall" extends keyof Call
              ? GeminiReply
              : ToolResult;
type GeminiReply = {
  functionResponse: { id?: string; name: string; response: { output: string } | { error: string } };
};

export interface ProviderCall {
  id?: string;
  name: string;
  /** As the model wrote them: a map, or JSON text that may be broken. */
  given: unknown;
  reply(result: ToolResult): unknown;
}

interface AnyCall extends GeminiCall {
  type?: string;
  call_id?: string;
  toolCallId?: string;
  toolName?: string;
  input?: unknown;
  arguments?: unknown;
  function?: { name: string; arguments: string };
  functionCall?: GeminiCall;
  function_call?: GeminiCall;
}

/** For formats that have no flag for an error. */
const flagged = (result: ToolResult) =>
  result.isError ? `Error: ${textOf(forModel(result))}` : textOf(forModel(result));

function claudeBlocks(result: ToolResult): ClaudeBlock[] {
  return forModel(result).content.flatMap((block): ClaudeBlock[] => {
    if (block.type === "image" && /^image\/(png|jpeg|gif|webp)$/.test(block.mimeType))
      return [
        {
          type: "image",
          source: { type: "base64", media_type: block.mimeType as "image/png", data: block.data },
        },
      ];
    // Claude refuses an empty text block.
    return textOfBlock(block).trim() ? [{ type: "text", text: textOfBlock(block) }] : [];
  });
}

/** Recognizes any provider's tool call. It returns undefined for other parts of a reply, such as text. */
export function readCall(part: object): ProviderCall | undefined {
  const call = part as AnyCall;
  const { id, type, name = "" } = call;
  if (call.function) {
    const reply = (result: ToolResult) => ({ role: "tool", tool_call_id: id, content: flagged(result) });
    return { id, name: call.function.name, given: call.function.arguments, reply };
  }
  if (type === "function_call") {
    const reply = (result: ToolResult) => ({
      type: "function_call_output",
      call_id: call.call_id,
      output: flagged(result),
    });
    return { id: call.call_id, name, given: call.arguments, reply };
  }
  if (type === "tool_use") {
    const reply = (result: ToolResult) => ({
      type: "tool_result",
      tool_use_id: id,
      content: claudeBlocks(result),
      ...(result.isError && { is_error: true }),
    });
    return { id, name, given: call.input, reply };
  }
  if (type === "tool-call") {
    const { toolCallId, toolName = "" } = call;
    const output = (result: ToolResult) => ({
      type: result.isError ? "error-text" : "text",
      value: textOf(forModel(result)),
    });
    return {
      id: toolCallId,
      name: toolName,
      given: call.input,
      reply: (result) => ({ type: "tool-result", toolCallId, toolName, output: output(result) }),
    };
  }
  const gemini = call.functionCall ?? call.function_call ?? ("args" in call && call);
  if (gemini) {
    const about = { ...(gemini.id && { id: gemini.id }), name: gemini.name ?? "" };
    const reply = (result: ToolResult) => ({
      functionResponse: {
        ...about,
        response: { [result.isError ? "error" : "output"]: textOf(forModel(result)) },
      },
    });
    return { ...about, given: gemini.args, reply };
  }
  return name && !type
    ? { id, name, given: call.arguments ?? call.input, reply: (result) => result }
    : undefined;
}

export function argumentsOf(given: unknown): Args {
  let args = given ?? {};
  try {
    if (typeof args === "string") args = JSON.parse(args.trim() || "{}");
  } catch (error) {
    throw new ProctorError("bad_request", `The arguments are not JSON: ${messageOf(error)}`);
  }
  if (typeof args !== "object" || args === null || Array.isArray(args))
    throw new ProctorError("bad_request", "The arguments must be a JSON object.");
  if (nestsTooDeep(args))
    throw new ProctorError("bad_request", `The arguments may nest ${LIMITS.nesting} deep at most.`);
  return args as Args;
}
