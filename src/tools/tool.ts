import { isDeepStrictEqual } from "node:util";
import type { CallToolResult, ContentBlock, Progress, Tool } from "@modelcontextprotocol/client";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";

export type { CallToolResult as ToolResult, ContentBlock, Tool };
export type Args = Record<string, unknown>;

export interface ToolCall {
  id?: string;
  name: string;
  arguments: Args;
}

export interface CallOptions {
  signal?: AbortSignal;
  onProgress?(progress: Progress): void;
  /** Supplies the result of a call that suspends. Without it, such a call throws `ToolSuspended`. */
  onSuspend?(call: ToolCall, reason: string): unknown;
  /** @internal */
  headers?: Headers;
  /** @internal The agent's work that the call is part of. */
  caller?: unknown;
}

/** The part of a tool's context that describes the call. `ToolContext` adds the rollout. */
export interface CallContext<Context = unknown> {
  /** The environment's `context`, or the rollout's. */
  context: Context;
  /** Aborts when the call is cancelled or runs out of time. */
  signal: AbortSignal;
  /** The headers of the HTTP request, when the environment is served. */
  headers: Headers;
  progress(message: string, total?: number): void;
  /** @internal */
  caller?: unknown;
  /** @internal The arguments before their schema changed them. */
  given?: Args;
}

export type InputSchema = z.ZodObject | Tool["inputSchema"];
export type ArgsOf<Schema> = Schema extends z.ZodType ? z.output<Schema> : Args;

export interface ToolSettings<Schema extends InputSchema = InputSchema> {
  description?: string;
  input?: Schema;
  group?: string;
  /** Arguments that are filled in, absent from the schema, and cannot be passed. */
  preset?: Partial<ArgsOf<Schema>>;
  /** Seconds; 0 for no limit. The default is the environment's. */
  timeout?: number;
}

export interface LocalTool extends Pick<ToolSettings, "group" | "timeout"> {
  listing: Tool;
  parse(args: Args): Args;
  /** Without this function the tool is only a schema, and every call suspends. */
  run?(args: Args, context: CallContext<never>): unknown;
}

/** A tool throws this to say that its result must come from outside. */
export class ToolSuspended extends Error {
  override readonly name = "ToolSuspended";
  call?: ToolCall;
}

export function jsonSchemaOf(
  input: InputSchema = z.object({}),
  hidden: readonly string[] = [],
): Tool["inputSchema"] {
  const whole =
    input instanceof z.ZodType ? z.toJSONSchema(input, { io: "input", unrepresentable: "any" }) : input;
  const { $schema: _, properties = {}, required, ...rest } = whole as Tool["inputSchema"];
  const needed = required?.filter((name) => !hidden.includes(name)) ?? [];
  return {
    ...rest,
    type: "object",
    properties: Object.fromEntries(Object.entries(properties).filter(([name]) => !hidden.includes(name))),
    ...(needed.length > 0 && { required: needed }),
  };
}

/** If zod cannot check a schema's keywords, the tool is still offered, and must check its own arguments. */
function checkerOf(schema: Tool["inputSchema"]): z.ZodType {
  try {
    return z.fromJSONSchema(schema as never);
  } catch {
    return z.looseObject({});
  }
}

export function defineTool(name: string, settings: ToolSettings, run?: LocalTool["run"]): LocalTool {
  if (!/^[\w-]{1,64}$/.test(name))
    throw new ProctorError(
      "bad_request",
      `The tool's name "${name}" must be up to 64 letters, digits, dashes and underscores.`,
    );
  const { description = "", input = z.object({}), preset = {}, group, timeout } = settings;
  const schema = input instanceof z.ZodType ? input : checkerOf(input);
  const listing = { name, description, inputSchema: jsonSchemaOf(input, Object.keys(preset)) };
  return {
    listing,
    group,
    timeout,
    run,
    parse: (args) => parseInput(schema, { ...args, ...preset }) as Args,
  };
}

export const errorResult = (text: string): CallToolResult => ({
  content: [{ type: "text", text }],
  isError: true,
});

const IMAGES = { "89504e47": "image/png", ffd8ff: "image/jpeg", "47494638": "image/gif" };

/** Converts a tool's return value. Text and MCP results are kept, image bytes become an image, and the rest becomes JSON. */
export function resultOf(value: unknown): CallToolResult {
  const { content } = (value ?? {}) as { content?: unknown };
  if (Array.isArray(content) && content.every((block) => typeof block?.type === "string"))
    return value as CallToolResult;
  if (value instanceof Uint8Array) {
    const bytes = Buffer.from(value);
    const [, mimeType] =
      Object.entries(IMAGES).find(([magic]) => bytes.toString("hex", 0, 4).startsWith(magic)) ?? [];
    const data = bytes.toString("base64");
    const resource = { uri: "data:,", mimeType: "application/octet-stream", blob: data };
    return { content: [mimeType ? { type: "image", data, mimeType } : { type: "resource", resource }] };
  }
  const text = typeof value === "string" ? value : (JSON.stringify(value) ?? "");
  const isRecord = text.startsWith("{") && typeof value === "object";
  return { content: [{ type: "text", text }], ...(isRecord && { structuredContent: JSON.parse(text) }) };
}

export function textOfBlock(block: ContentBlock): string {
  if (block.type === "text") return block.text;
  if (block.type === "resource_link") return block.uri;
  if (block.type === "resource")
    return "text" in block.resource ? block.resource.text : `[${block.resource.mimeType ?? "binary"}]`;
  return `[${block.mimeType}]`;
}

function isJsonOf(text: string, value: unknown): boolean {
  try {
    return isDeepStrictEqual(JSON.parse(text), value);
  } catch {
    return false;
  }
}

/** A result as a model should get it: its structured content is added as text, unless its text already says the same. */
export function forModel(result: CallToolResult): CallToolResult {
  const { content, structuredContent: data } = result;
  if (data === undefined || data === null) return result;
  // Python's SDK wraps what is not a map in `result`.
  const [only, ...others] = Object.keys(data);
  const values =
    only === "result" && others.length === 0 ? [data, (data as { result: unknown }).result] : [data];
  const isRepeated = content.some(
    (block) =>
      block.type === "text" && values.some((value) => block.text === value || isJsonOf(block.text, value)),
  );
  return isRepeated
    ? result
    : { ...result, content: [...content, { type: "text", text: JSON.stringify(data) }] };
}

/** Returns a result's text, with a placeholder for each part that is not text. */
export function textOf({ content, structuredContent }: CallToolResult): string {
  return content.length === 0 && structuredContent
    ? JSON.stringify(structuredContent)
    : content.map(textOfBlock).join("\n");
}
