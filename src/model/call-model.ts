import { messageOf, ProctorError } from "../errors.js";
import { isMap } from "../is-map.js";
import type { Said } from "../store/trajectory.js";
import type { Usage } from "../store/usage.js";
import { type ModelCall, throughClient, type Written } from "./clients.js";
import { Exchange, type ExchangeOptions } from "./exchange.js";
import type { Fault } from "./faults.js";
import type { Access } from "./providers.js";
import { describeWarning, type Reply } from "./reply.js";

export type Called =
  | { refusal: Fault }
  | { refusal?: undefined; reply: Reply; said: Said & { usage: Usage }; frames: unknown[] };

/** The SDK converts schemas to Gemini's older dialect, which loses tuples, bounds and defaults. */
function withJsonSchemas(body: Written["body"], { tools = [] }: ModelCall): Written["body"] {
  const functionDeclarations = tools.flatMap((tool) =>
    tool.type === "function"
      ? { name: tool.name, description: tool.description ?? "", parametersJsonSchema: tool.inputSchema }
      : [],
  );
  return functionDeclarations.length > 0 ? { ...body, tools: [{ functionDeclarations }] } : body;
}

/** OpenAI's own reasoning models refuse sampling settings and log probabilities, and have their own name for the limit. */
function forReasoningModel(body: Written["body"], { warn }: ExchangeOptions): Written["body"] {
  const { max_tokens: max_completion_tokens, temperature, top_logprobs, include, ...rest } = body;
  for (const [name, value] of Object.entries({ temperature, logprobs: top_logprobs }))
    if (value !== undefined) warn?.(`${body.model} ignores ${name}: it is a reasoning model.`);
  const included = Array.isArray(include) ? include.filter((each) => !each.endsWith("logprobs")) : undefined;
  return { ...rest, max_completion_tokens, include: included };
}

/** Asks a model for one reply, with retries. It returns the provider's refusal, and throws if the provider fails. */
export async function callModel(
  access: Access,
  model: string,
  call: ModelCall,
  options: ExchangeOptions,
): Promise<Called> {
  const { provider } = access;
  const isReasoner = provider.startsWith("openai") && /^(o\d|gpt-[5-9](?!.*-chat))/.test(model);
  const state: { exchange?: Exchange; refusal?: Fault; frames: unknown[] } = { frames: [] };
  try {
    const reply = await throughClient(access, model, call, async ({ body: written, ...request }) => {
      const body =
        provider === "google"
          ? withJsonSchemas(written, call)
          : isReasoner
            ? forReasoningModel(written, options)
            : written;
      state.exchange = new Exchange(provider, { ...request, access, model, body }, options);
      const { response, refusal } = await state.exchange.send();
      Object.assign(state, { refusal, frames: response.frames });
      if (refusal) throw new Error(refusal.reason);
      return response;
    });
    // The SDK warns of its own defaults too, which the user did not choose.
    for (const warning of reply.warnings ?? [])
      if (warning.type === "unsupported") options.warn?.(describeWarning(model, warning));
    if (!reply.finishReason?.raw && reply.finishReason?.unified === "error")
      throw new Error("an event is malformed");
    return { reply, said: await (state.exchange as Exchange).said(reply), frames: state.frames };
  } catch (cause) {
    options.signal?.throwIfAborted();
    if (state.refusal) return { refusal: state.refusal };
    if (cause instanceof ProctorError) throw cause;
    throw new ProctorError(
      "model_failed",
      `The reply of ${provider} could not be read: ${messageOf(cause).slice(0, 1000)}`,
    );
  }
}

/** Whether a server calls its reasoning `reasoning`, as vLLM does, and not `reasoning_content`. */
export function usesReasoningField(frames: readonly unknown[]): boolean {
  return frames.some((frame) => {
    const [choice] = isMap(frame) && Array.isArray(frame.choices) ? frame.choices : [];
    const message = choice?.message ?? choice?.delta;
    return Boolean(message?.reasoning) && !message.reasoning_content;
  });
}
