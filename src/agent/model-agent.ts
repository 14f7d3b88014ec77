import type { LanguageModelV3Message as Message } from "@ai-sdk/provider";
import { parseInput } from "../explain-issue.js";
import { callModel, type ModelCall, merged } from "../model/ask-model.js";
import { type Access, accessTo, type ProviderId, splitModel } from "../model/providers.js";
import { type Reply, saidIn } from "../model/reply.js";
import { ContextFull, withRetries } from "../model/retry.js";
import { added, type Usage } from "../store/usage.js";
import { argumentsOf } from "../tools/provider-calls.js";
import { type ContentBlock, type ToolResult, textOfBlock } from "../tools/tool.js";
import { Agent } from "./agent.js";
import { estimated } from "./context.js";
import type { AgentCall, AgentOptions, AgentResponse, Responder, Turn } from "./conversation.js";
import { ModelSettings } from "./settings.js";

export interface ModelOptions
  extends Omit<ModelSettings, keyof AgentOptions | "model">,
    Omit<AgentOptions, "responseAgent"> {
  /** The default is the provider's usual variable. */
  apiKey?: string;
  /** A model's name, or your own. */
  responseAgent?: string | Responder;
  /** @internal */
  env?: NodeJS.ProcessEnv;
}

/** What the AI SDK has no setting for. */
const FOR_TRAINING: Partial<Record<ProviderId, object>> = {
  "openai-compatible": { return_token_ids: true },
  google: { generationConfig: { responseLogprobs: true } },
};

function asMessage({ content }: Reply): Message[] {
  const parts = content.flatMap((part): Extract<Message, { role: "assistant" }>["content"] => {
    const providerOptions = part.providerMetadata;
    if (part.type === "reasoning" || (part.type === "text" && part.text.trim()))
      return [{ type: part.type, text: part.text, providerOptions }];
    if (part.type !== "tool-call") return [];
    let input = {};
    try {
      input = argumentsOf(part.input);
    } catch {
      // Providers refuse broken arguments in a conversation. The tool's result says what was wrong.
    }
    return [
      { type: "tool-call", toolCallId: part.toolCallId, toolName: part.toolName, input, providerOptions },
    ];
  });
  return parts.length > 0 ? [{ role: "assistant", content: parts }] : [];
}

/** An agent on one of the built-in providers. `createAgent` makes one. */
export class ModelAgent extends Agent<Message> {
  override readonly model: string;
  readonly #name: string;
  readonly #settings: ModelOptions;

  constructor(model: string, { apiKey, env, ...settings }: ModelOptions = {}) {
    const { responseAgent: responder, tools: _, ...plain } = settings;
    parseInput(ModelSettings, { ...plain, model });
    const isAlike =
      typeof responder === "string" && splitModel(responder).provider === splitModel(model).provider;
    const access = isAlike ? { apiKey, baseUrl: settings.baseUrl } : {};
    super({
      ...settings,
      responseAgent:
        typeof responder === "string" ? new ResponseAgent(responder, { ...access, env }) : responder,
    });
    this.model = model;
    this.#name = splitModel(model).name;
    this.#settings = { ...settings, apiKey, env };
  }

  get #access(): Access {
    return accessTo(splitModel(this.model).provider, this.#settings.env ?? process.env, this.#settings);
  }

  getSystemMessages(prompt: string): Message[] {
    return prompt ? [{ role: "system", content: prompt }] : [];
  }

  formatBlocks(blocks: ContentBlock[]): Message[] {
    const content = blocks.map((block) =>
      block.type === "image"
        ? { type: "file" as const, data: block.data, mediaType: block.mimeType }
        : { type: "text" as const, text: textOfBlock(block) },
    );
    return [{ role: "user", content }];
  }

  formatToolResults(calls: AgentCall[], results: ToolResult[]): Message[] {
    // Chat Completions takes images only from the user.
    const showsInline = this.#access.provider !== "openai-compatible";
    const imagesOf = ({ content }: ToolResult) => content.filter((block) => block.type === "image");
    const content = calls.map(({ id, name }, index) => {
      const result = results[index] as ToolResult;
      const text = result.content
        .flatMap((block) => (block.type === "image" ? [] : textOfBlock(block)))
        .join("\n");
      const images = showsInline
        ? imagesOf(result).map(({ data, mimeType }) => ({
            type: "image-data" as const,
            data,
            mediaType: mimeType,
          }))
        : [];
      const output = result.isError
        ? { type: "error-text" as const, value: `Error: ${text}` }
        : images.length > 0
          ? { type: "content" as const, value: [{ type: "text" as const, text }, ...images] }
          : { type: "text" as const, value: text };
      return { type: "tool-result" as const, toolCallId: id, toolName: name, output };
    });
    const shownAfter = showsInline ? [] : results.flatMap(imagesOf);
    return [{ role: "tool", content }, ...(shownAfter.length > 0 ? this.formatBlocks(shownAfter) : [])];
  }

  #callFor(prompt: Message[], { tools, signal }: Turn): ModelCall {
    const { provider } = this.#access;
    const {
      temperature,
      maxOutputTokens,
      logprobs,
      stream = provider !== "openai-compatible",
    } = this.#settings;
    const extraBody = merged(logprobs ? FOR_TRAINING[provider] : undefined, this.#settings.extraBody);
    return {
      ...{ prompt, temperature, maxOutputTokens, stream, extraBody, abortSignal: signal },
      tools: tools.map(({ name, description, inputSchema }) => ({
        type: "function",
        name,
        description,
        inputSchema: { properties: {}, ...inputSchema } as object,
        ...(provider === "openai" && { strict: false }),
      })),
      providerOptions: { openai: { logprobs, ...(provider === "openai" && { store: false }) } },
    };
  }

  async getResponse(messages: Message[], turn: Turn): Promise<AgentResponse<Message>> {
    const ask = async () => {
      const how = { retries: this.#settings.retries, signal: turn.signal };
      const reply = await withRetries(this.#access, how, () =>
        callModel(this.#access, this.#name, this.#callFor(messages, turn)),
      );
      const { text, usage, ...said } = saidIn(reply);
      return {
        ...said,
        content: text,
        messages: asMessage(reply),
        usage: usage ?? estimated(JSON.stringify(messages).length, JSON.stringify(reply.content).length),
      };
    };
    try {
      const first = await ask();
      if (first.content.trim() || first.toolCalls.length > 0) return first;
      // An empty reply may be a server's slip, or the model's way to say that it is done.
      return await ask().then(
        (second) => ({ ...second, usage: added(first.usage, second.usage) }),
        () => first,
      );
    } catch (error) {
      if (error instanceof ContextFull) return { content: "", isFull: true };
      throw error;
    }
  }
}

const DECIDE = `An agent that works alone has written the message below, and nobody will reply to it.
Answer CONTINUE if it asks whether to go on, or announces work that it has not done. Otherwise answer STOP.
Answer with that one word.`;

/** Has a model decide whether an agent that stopped, perhaps to ask a question, should go on. */
export class ResponseAgent implements Responder {
  readonly #agent: ModelAgent;

  constructor(model: string, options: ModelOptions = {}) {
    this.#agent = new ModelAgent(model, options);
  }

  async decide(text: string, signal: AbortSignal): Promise<{ decision: "STOP" | "CONTINUE"; usage?: Usage }> {
    const messages = [
      ...this.#agent.getSystemMessages(DECIDE),
      ...this.#agent.formatBlocks([{ type: "text", text: text.trim() || "(empty)" }]),
    ];
    const { content, usage } = await this.#agent.getResponse(messages, { tools: [], signal });
    return { decision: /^\W*CONTINUE\b/i.test(content) ? "CONTINUE" : "STOP", usage };
  }
}

/**
 * An agent on `anthropic/`, `openai/`, `google/` or `openai-compatible/` and a model's name. A name that tells its
 * provider needs none.
 *
 * @example await proctor.run({ tasks, agent: createAgent("claude-sonnet-4-5", { maxSteps: 20 }) });
 */
export function createAgent(model: string, options?: ModelOptions): ModelAgent {
  return new ModelAgent(model, options);
}
