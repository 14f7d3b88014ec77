import { isMap } from "../is-map.js";
import type { NewStep } from "../store/trajectory.js";

// A request from a sandbox is hostile input, in any of four providers' shapes.
// Gemini accepts its field names in camel case and in snake case.

export type Body = Record<string, unknown>;
const listOf = (value: unknown): Body[] =>
  [value].flat().flatMap((item) => (typeof item === "string" ? [{ text: item }] : isMap(item) ? [item] : []));
const textIn = (value: unknown) =>
  listOf(value)
    .flatMap(({ text }) => (typeof text === "string" ? [text] : []))
    .join("\n");

function toolStep(id: unknown, text: string, isError: unknown = false): NewStep {
  return { role: "tool", callId: String(id), text, isError: isError === true };
}

function stepsOfMessage(message: Body): NewStep[] {
  const { role = "user", type, content = message.parts ?? message.text } = message;
  if (String(type).endsWith("call_output")) return [toolStep(message.call_id, textIn(message.output))];
  if (role === "tool") return [toolStep(message.tool_call_id, textIn(content))];
  if (!["user", "system", "developer"].includes(String(role)) || (type && type !== "message")) return [];
  const results = listOf(content).flatMap(({ type, ...part }) => {
    const gemini = part.functionResponse ?? part.function_response;
    if (isMap(gemini)) return [toolStep(gemini.id ?? gemini.name, JSON.stringify(gemini.response ?? ""))];
    return type === "tool_result" ? [toolStep(part.tool_use_id, textIn(part.content), part.is_error)] : [];
  });
  return [
    ...results,
    ...(textIn(content)
      ? [{ role: role === "user" ? ("user" as const) : ("system" as const), text: textIn(content) }]
      : []),
  ];
}

/** All that a request tells the model, but for the model's own earlier replies. */
export function inputsOf(body: Body): NewStep[] {
  const system = textIn(
    body.system ?? body.instructions ?? listOf(body.systemInstruction ?? body.system_instruction)[0]?.parts,
  );
  const messages = listOf(body.messages ?? body.input ?? body.contents).flatMap(stepsOfMessage);
  return system ? [{ role: "system", text: system }, ...messages] : messages;
}

export function toolsIn({ tools }: Body): object[] {
  const declared = listOf(tools).flatMap((tool) =>
    listOf(tool.functionDeclarations ?? tool.function_declarations ?? tool.function ?? tool),
  );
  return declared.map((tool) => ({
    name: String(tool.name ?? tool.type),
    description: tool.description,
    inputSchema: tool.input_schema ?? tool.parameters ?? tool.parametersJsonSchema ?? {},
  }));
}

const HOSTED =
  /web_?(search|fetch)|google_?(search|maps)|url_?context|file_?search|code_?(interpreter|execution)|image_generation|^mcp/i;

/** Without the tools that the provider runs itself, which would give a sandbox its network and the account's files. */
export function withoutHostedTools({
  mcp_servers: _,
  web_search_options: __,
  background: ___,
  container: ____,
  ...body
}: Body): Body {
  if (!Array.isArray(body.tools)) return body;
  const isHosted = (tool: Body) =>
    [tool.type, ...Object.keys(tool)].some((word) => HOSTED.test(String(word))) ||
    (isMap(tool.environment) && tool.environment.type !== "local");
  const tools = listOf(body.tools).filter((tool) => !isHosted(tool));
  return { ...body, tools: tools.length > 0 ? tools : undefined };
}

/** A request as the trace keeps it: each field that differs from the last request's, and of a list only what is new. */
export function changesIn(body: Body, last: Body): Body {
  const isSame = (a: unknown, b: unknown) => JSON.stringify(a) === JSON.stringify(b);
  const changes = Object.keys({ ...last, ...body }).flatMap((key): [string, object][] => {
    const [now, before] = [body[key], last[key]];
    if (isSame(now, before)) return [];
    if (!Array.isArray(now) || !Array.isArray(before)) return [[key, { value: now }]];
    const differs = now.findIndex((item, index) => !isSame(item, before[index]));
    const kept = differs < 0 ? now.length : differs;
    return [[key, { kept, added: now.slice(kept) }]];
  });
  return Object.fromEntries(changes);
}
