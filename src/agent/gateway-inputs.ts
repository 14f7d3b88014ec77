import { contentHash } from "../content-hash.js";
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

type Images = NonNullable<Extract<NewStep, { role: "tool" }>["images"]>;

/** The images among a message's parts, where their data is in the request. */
function imagesIn(value: unknown): { images?: Images } {
  const images = listOf(value).flatMap((part): Images => {
    const inline = part.source ?? part.inlineData ?? part.inline_data;
    const url = isMap(part.image_url) ? part.image_url.url : part.image_url;
    const [, mimeType, data] = isMap(inline)
      ? ["", inline.media_type ?? inline.mimeType ?? inline.mime_type, inline.data]
      : (/^data:([^;,]+);base64,(.*)$/s.exec(String(url)) ?? []);
    return /^image\/[\w.+-]+$/.test(String(mimeType)) && typeof data === "string"
      ? [{ mimeType: String(mimeType), data }]
      : [];
  });
  return images.length > 0 ? { images } : {};
}

function toolStep(id: unknown, content: unknown, isError: unknown = false): NewStep {
  return {
    role: "tool",
    callId: String(id),
    text: textIn(content),
    isError: isError === true,
    ...imagesIn(content),
  };
}

function stepsOfMessage(message: Body): NewStep[] {
  const { role = "user", type, content = message.parts ?? message.text } = message;
  if (String(type).endsWith("call_output")) return [toolStep(message.call_id, message.output)];
  if (role === "tool") return [toolStep(message.tool_call_id, content)];
  if (!["user", "system", "developer"].includes(String(role)) || (type && type !== "message")) return [];
  const results = listOf(content).flatMap(({ type, ...part }) => {
    const gemini = part.functionResponse ?? part.function_response;
    if (isMap(gemini))
      return [
        toolStep(gemini.id ?? gemini.name, [JSON.stringify(gemini.response ?? ""), ...listOf(gemini.parts)]),
      ];
    return type === "tool_result" ? [toolStep(part.tool_use_id, part.content, part.is_error)] : [];
  });
  const own = {
    role: role === "user" ? ("user" as const) : ("system" as const),
    text: textIn(content),
    ...imagesIn(content),
  };
  return own.text || own.images ? [...results, own] : results;
}

/** All that a request tells the model, but for the model's own earlier replies. */
function inputsOf(body: Body): NewStep[] {
  const system = textIn(
    body.system ?? body.instructions ?? listOf(body.systemInstruction ?? body.system_instruction)[0]?.parts,
  );
  const messages = listOf(body.messages ?? body.input ?? body.contents).flatMap(stepsOfMessage);
  return system ? [{ role: "system", text: system }, ...messages] : messages;
}

/** Picks out of each request what the program has not sent before. */
export class NewInputs {
  readonly #seen = new Set<string>();

  of(body: Body): NewStep[] {
    // When the provider keeps the conversation, a request holds only what is new, even if it repeats earlier words.
    const continues = body.previous_response_id ?? body.conversation;
    const counts = new Map<string, number>();
    return inputsOf(body).filter((step) => {
      // Claude Code puts a value that changes with each request into its system prompt.
      const stable = step.role === "system" ? step.text.replace(/\bcch=\w+/g, "") : [step, continues];
      const hash = contentHash(JSON.stringify(stable));
      counts.set(hash, (counts.get(hash) ?? 0) + 1);
      const key = `${hash} ${counts.get(hash)}`;
      return !this.#seen.has(key) && this.#seen.add(key);
    });
  }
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
