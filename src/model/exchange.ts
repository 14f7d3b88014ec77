import { isMap } from "../is-map.js";
import type { Discarded, Said } from "../store/trajectory.js";
import { estimated, type Usage } from "../store/usage.js";
import { readResponse } from "./clients.js";
import { isStream, type RawResponse } from "./frames.js";
import { costOf, type Prices } from "./prices.js";
import type { ProviderId } from "./providers.js";
import { type Reply, saidIn } from "./reply.js";
import { merged, type ProviderRequest, type SendOptions, type Sent, send } from "./send.js";
import { ASK_FOR_TOKENS, missingTokens, promptIdsFromServer } from "./tokens.js";

export interface ExchangeOptions extends SendOptions {
  logprobs?: boolean;
  /** Whether to turn on prompt caching where it is opt-in. */
  cache?: boolean;
  extraBody?: unknown;
  prices?: Prices;
  /** Hears of each reply that the model began and that was not used. */
  onDiscard?(sample: Discarded): void;
}

/** Anthropic gives a prompt's usage in the first event, and charges for it even if the stream then fails. */
function usageAtStart({ frames: [first] }: RawResponse): Usage | undefined {
  const usage = isMap(first) && isMap(first.message) ? first.message.usage : undefined;
  if (!isMap(usage)) return undefined;
  const count = (field: string) => Number(usage[`${field}_tokens`]) || 0;
  const [cached, cacheWrite] = [count("cache_read_input"), count("cache_creation_input")];
  return {
    input: count("input") + cached + cacheWrite,
    output: count("output"),
    cached,
    ...(cacheWrite && { cacheWrite }),
  };
}

const lacksFinishReason = (frame: unknown) =>
  isMap(frame) && Array.isArray(frame.choices) && frame.choices[0]?.finish_reason === null;

/** One request for a reply, as both the loop and the gateway make it: with retries, caching, token ids and a price. */
export class Exchange {
  #sent: Sent | undefined;

  /** `api` is the format of the request, which for OpenAI's key may be either of two. */
  constructor(
    private readonly api: ProviderId,
    private readonly request: Omit<ProviderRequest, "optional">,
    private readonly options: ExchangeOptions,
  ) {}

  async send(): Promise<Sent> {
    const { api, request, options } = this;
    const body = request.isCount ? request.body : (merged(request.body, options.extraBody) as Sent["body"]);
    const caches = api === "anthropic" && options.cache && !JSON.stringify(body).includes('"cache_control":');
    const optional = {
      ...(options.logprobs && ASK_FOR_TOKENS[api]),
      ...(caches && { cache_control: { type: "ephemeral" } }),
    };
    this.#sent = await send(
      {
        ...request,
        body: options.logprobs && body.logprobs === false ? { ...body, logprobs: true } : body,
        optional: request.isCount ? {} : optional,
      },
      {
        ...options,
        onFault: async (fault, response) => {
          options.onFault?.(fault, response);
          if (response && response.status < 300) await this.#discard(fault.reason, response);
        },
      },
    );
    return this.#sent;
  }

  /** The reply to `send`, as a trajectory has it. */
  async said(reply: Reply): Promise<Said & { usage: Usage }> {
    const { response, body } = this.#sent as Sent;
    const said = saidIn(reply, response.frames);
    if (this.api === "openai-compatible" && said.tokenIds && !said.promptTokenIds)
      said.promptTokenIds = await promptIdsFromServer(
        { ...this.request, body },
        said.usage?.input,
        this.options.signal,
      );
    const missing = this.options.logprobs && this.api === "openai-compatible" && missingTokens(said);
    if (missing)
      this.options.warn?.(
        `A reply of ${this.request.model} cannot be exported as tokens, because ${missing}.`,
      );
    if (!isStream(response) && response.frames.some(lacksFinishReason))
      this.options.warn?.(
        `A reply of ${this.request.model} has a null finish_reason, so it may have been cut short.`,
      );
    const received = reply.content.length > 0 ? JSON.stringify(reply.content).length : 0;
    return {
      ...said,
      usage: await this.#priced(said.usage ?? estimated(JSON.stringify(body).length, received)),
    };
  }

  async #discard(reason: string, response: RawResponse): Promise<void> {
    const said = saidIn(
      await readResponse(this.api, response).catch(() => ({ content: [] })),
      response.frames,
    );
    const usage = said.usage ?? usageAtStart(response);
    if (usage || said.text || said.reasoning || said.toolCalls.length > 0)
      this.options.onDiscard?.({ ...said, reason, usage: usage && (await this.#priced(usage)) });
  }

  async #priced(usage: Usage): Promise<Usage> {
    const cost = await costOf(usage, this.request.access, this.request.model, this.options.prices);
    return cost === undefined ? usage : { ...usage, cost };
  }
}
