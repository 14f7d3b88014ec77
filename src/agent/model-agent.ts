import type { LanguageModelV3Message as Message } from "@ai-sdk/provider";
import { parseInput } from "../explain-issue.js";
import { type Called, callModel, usesReasoningField } from "../model/call-model.js";
import type { ModelCall } from "../model/clients.js";
import { type Access, accessTo, type ProviderId, splitModel } from "../model/providers.js";
import { refusedError } from "../model/send.js";
import type { Said } from "../store/trajectory.js";
import type { Usage } from "../store/usage.js";
import { argumentsOf } from "../tools/provider-calls.js";
import { withArrayItems } from "../tools/strict-schema.js";
import { type ContentBlock, type ToolResult, textOfBlock } from "../tools/tool.js";
import { Agent } from "./agent.js";
import { type AgentContext, reportingTo } from "./context.js";
import type { AgentCall, AgentOptions, AgentResponse, Responder, Turn } from "./conversation.js";
import { dropImages, fitImages } from "./images.js";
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

type Answered = Extract<Called, { refusal?: undefined }>;

/** Anthropic binds thinking to the tools and messages before it, and refuses it once those have changed. */
const STALE_THINKING = /bound to a different conversation|prefix_mismatch|block_binding/i;

/** What has been learnt about one conversation, which its list of messages identifies. */
const conversations = new WeakMap<Message[], { imagesLeftOut: number; hasStaleThinking?: boolean }>();

function parsedArguments(written: string): object | undefined {
  try {
    return argumentsOf(written);
  } catch {
    return undefined;
  }
}

/** A reply as later requests have it. A server that renders its own prompt gets it back as it was written. */
function asMessage({ reply, said, frames }: Answered, provider: ProviderId): Message[] {
  const isVerbatim = provider === "openai-compatible";
  const renamesReasoning = isVerbatim && usesReasoningField(frames);
  const parts = reply.content.flatMap((part): Extract<Message, { role: "assistant" }>["content"] => {
    const providerOptions = part.providerMetadata;
    if (part.type === "reasoning")
      return renamesReasoning ? [] : [{ type: part.type, text: part.text, providerOptions }];
    if (part.type === "text" && (isVerbatim || part.text.trim()))
      return [{ type: part.type, text: part.text, providerOptions }];
    if (part.type !== "tool-call") return [];
    // Providers refuse broken arguments in a conversation. The tool's result says what was wrong.
    const parsed = parsedArguments(part.input);
    const input = isVerbatim && parsed && part.input.trim() ? part.input : (parsed ?? {});
    return [
      { type: "tool-call", toolCallId: part.toolCallId, toolName: part.toolName, input, providerOptions },
    ];
  });
  if (renamesReasoning)
    return [
      {
        role: "assistant",
        content: parts,
        providerOptions: { openaiCompatible: { reasoning: said.reasoning } },
      },
    ];
  return parts.length > 0 ? [{ role: "assistant", content: parts }] : [];
}

/** Whether a reply shows no sign that the model sampled anything. Such a reply may be a server's slip. */
function isBlank({ text, reasoning, toolCalls, tokenIds, logprobs, finishReason }: Said): boolean {
  return (
    !(text.trim() || reasoning || toolCalls.length > 0 || tokenIds || logprobs) && finishReason === "stop"
  );
}

/** An agent on one of the built-in providers. `createAgent` makes one. */
export class ModelAgent extends Agent<Message> {
  override readonly model: string;
  /** @internal */
  readonly errorPrefix = "Error: ";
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
        typeof responder === "string"
          ? new ResponseAgent(responder, { ...access, env, prices: settings.prices })
          : responder,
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
        ? { type: "error-text" as const, value: this.errorPrefix + text }
        : images.length > 0
          ? { type: "content" as const, value: [{ type: "text" as const, text }, ...images] }
          : { type: "text" as const, value: text };
      return { type: "tool-result" as const, toolCallId: id, toolName: name, output };
    });
    const shownAfter = showsInline ? [] : results.flatMap(imagesOf);
    return [{ role: "tool", content }, ...(shownAfter.length > 0 ? this.formatBlocks(shownAfter) : [])];
  }

  #callFor(prompt: Message[], { tools }: Turn, hasStaleThinking = false): ModelCall {
    const { provider } = this.#access;
    const { temperature, maxOutputTokens, logprobs } = this.#settings;
    // SGLang refuses to stream token ids, and llama.cpp leaves some out of a stream.
    const stream =
      provider === "openai-compatible"
        ? Boolean(this.#settings.stream) && !logprobs
        : (this.#settings.stream ?? true);
    return {
      ...{ prompt, temperature, maxOutputTokens, stream },
      tools: tools.map(({ name, description, inputSchema }) => ({
        type: "function",
        name,
        description,
        inputSchema: withArrayItems({ properties: {}, ...inputSchema }) as object,
        ...(provider === "openai" && { strict: false }),
      })),
      providerOptions: {
        openai: { logprobs, store: false },
        ...(hasStaleThinking && {
          anthropic: { thinking: { blockBinding: { prefixMismatchBehavior: "drop_block" } } },
        }),
      },
    };
  }

  /** Asks once. If the provider refuses an image or earlier thinking, it asks again without that. */
  async #ask(messages: Message[], turn: Turn): Promise<Called> {
    const { context, signal } = turn;
    const options = {
      ...this.#settings,
      cache: this.#settings.cache ?? true,
      ...(context && reportingTo(context)),
      signal,
    };
    const known = conversations.get(messages) ?? { imagesLeftOut: 0 };
    conversations.set(messages, known);
    known.imagesLeftOut += fitImages(messages);
    for (;;) {
      const called = await callModel(
        this.#access,
        this.#name,
        this.#callFor(messages, turn, known.hasStaleThinking),
        options,
      );
      const { kind, reason = "" } = called.refusal ?? {};
      const dropped = kind === "bad_image" ? dropImages(messages) : 0;
      known.imagesLeftOut += dropped;
      if (dropped > 0) context?.warn?.(`${this.#name} refused an image, so it was left out: ${reason}`);
      else if (STALE_THINKING.test(reason) && !known.hasStaleThinking) known.hasStaleThinking = true;
      else return called;
    }
  }

  async getResponse(messages: Message[], turn: Turn): Promise<AgentResponse<Message>> {
    const resume = turn.context?.clock?.pause();
    try {
      let called = await this.#ask(messages, turn);
      if (!called.refusal && isBlank(called.said)) {
        if (turn.context)
          reportingTo(turn.context).onDiscard?.({ ...called.said, reason: "The reply was empty." });
        called = await this.#ask(messages, turn);
      }
      if (called.refusal) {
        const { kind, reason: refusal } = called.refusal;
        if (kind === "too_long" || kind === "refusal")
          return { content: "", isFull: kind === "too_long", refusal };
        throw refusedError(this.#access, called.refusal);
      }
      const { text, toolCalls, ...said } = called.said;
      return {
        ...said,
        content: text,
        toolCalls: toolCalls.map((call) =>
          parsedArguments(call.arguments) ? call : { ...call, sent: "{}" },
        ),
        messages: asMessage(called, this.#access.provider),
        imagesLeftOut: conversations.get(messages)?.imagesLeftOut || undefined,
      };
    } finally {
      resume?.();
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
    this.#agent = new ModelAgent(model, { cache: false, ...options });
  }

  async decide(
    text: string,
    signal: AbortSignal,
    context?: AgentContext,
  ): Promise<{ decision: "STOP" | "CONTINUE"; usage?: Usage }> {
    const messages = [
      ...this.#agent.getSystemMessages(DECIDE),
      ...this.#agent.formatBlocks([{ type: "text", text: text.trim() || "(empty)" }]),
    ];
    const { content, usage } = await this.#agent.getResponse(messages, { tools: [], signal, context });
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
