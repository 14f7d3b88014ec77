import { z } from "zod";
import type { Said } from "../store/trajectory.js";
import { post } from "./post.js";
import type { ProviderId } from "./providers.js";
import type { ProviderRequest } from "./send.js";

/** The fields that ask each API for log probabilities, and vLLM and SGLang for token ids. */
export const ASK_FOR_TOKENS: Partial<Record<ProviderId, Record<string, unknown>>> = {
  "openai-compatible": { logprobs: true, return_token_ids: true },
  google: { generationConfig: { responseLogprobs: true } },
};

const ids = z.array(z.int()).catch([]);
const logprobs = z
  .array(z.object({ token: z.string(), logprob: z.number(), id: z.int().optional().catch(undefined) }))
  .catch([]);
const first = <T extends z.ZodType>(item: T) =>
  z
    .array(item)
    .catch([])
    .transform((all) => all[0]);

const Frame = z.object({
  type: z.string().catch(""),
  // vLLM has the prompt's ids here and the reply's in `token_ids`. SGLang has both in the choice.
  prompt_token_ids: ids,
  choices: first(
    z.object({
      prompt_token_ids: ids,
      token_ids: ids,
      response_token_ids: ids,
      // llama.cpp gives each token's id beside its log probability.
      logprobs: z.object({ content: logprobs }).catch({ content: [] }),
    }),
  ),
  logprobs,
  output: z.array(z.object({ content: z.array(z.object({ logprobs })).catch([]) })).catch([]),
  candidates: first(
    z.object({
      logprobsResult: z.object({
        chosenCandidates: z.array(
          z.object({ token: z.string(), tokenId: z.int().optional(), logProbability: z.number() }),
        ),
      }),
    }),
  ),
});

type Tokens = Pick<Said, "promptTokenIds" | "tokenIds" | "logprobs">;

/** What a reply's frames say of its tokens. */
export function tokensOf(raw: readonly unknown[]): Tokens {
  const frames = raw.flatMap((frame) => Frame.safeParse(frame).data ?? []);
  const choices = frames.flatMap(({ choices }) => choices ?? []);
  const sampled = frames.flatMap(({ choices, type, logprobs, output, candidates }) => [
    ...(choices?.logprobs.content ?? []),
    ...(type.endsWith(".delta") ? logprobs : []),
    ...output.flatMap(({ content }) => content.flatMap(({ logprobs }) => logprobs)),
    ...(candidates?.logprobsResult.chosenCandidates ?? []).map(
      ({ token, tokenId: id, logProbability: logprob }) => ({ token, id, logprob }),
    ),
  ]);
  const listed = choices.flatMap((choice) =>
    choice.token_ids.length > 0 ? choice.token_ids : choice.response_token_ids,
  );
  const found = {
    promptTokenIds:
      [...frames, ...choices].find((each) => each.prompt_token_ids.length > 0)?.prompt_token_ids ?? [],
    tokenIds: listed.length > 0 ? listed : sampled.flatMap(({ id }) => id ?? []),
    logprobs: sampled.map(({ token, logprob }) => ({ token, logprob })),
  };
  return Object.fromEntries(Object.entries(found).filter(([, list]) => list.length > 0));
}

/**
 * llama.cpp sends no ids for the prompt, so it is asked to render and tokenize the same request again. The result is
 * used only if it has as many tokens as the server counted, which it has not for a prompt with images.
 */
export async function promptIdsFromServer(
  { access, headers, body }: Pick<ProviderRequest, "access" | "headers" | "body">,
  count: number | undefined,
  signal?: AbortSignal,
): Promise<number[] | undefined> {
  const ask = async (path: string, fields: object) => {
    const url = `${access.baseUrl.replace(/\/v1$/, "")}/${path}`;
    const { response } = await post(access, { url, headers, body: fields, silence: 60, signal });
    return (response?.frames[0] ?? {}) as { prompt?: unknown; tokens?: unknown };
  };
  const { prompt: content } = await ask("apply-template", body);
  if (typeof content !== "string") return undefined;
  const { tokens } = await ask("tokenize", {
    model: body.model,
    content,
    add_special: true,
    parse_special: true,
  });
  const found = ids.parse(tokens);
  return found.length === count ? found : undefined;
}

/** Why a reply cannot be trained on, if it cannot. llama.cpp leaves out a token that ends inside a character. */
export function missingTokens({
  promptTokenIds,
  tokenIds,
  logprobs,
  usage,
}: Tokens & Pick<Said, "usage">): string | undefined {
  if (!tokenIds) return "the server sent no token ids";
  if (!promptTokenIds) return "the server sent no token ids for the prompt";
  if (usage && !usage.estimated && tokenIds.length < usage.output)
    return "the server sent ids for only some of the tokens that it generated";
  if (logprobs && logprobs.length !== tokenIds.length)
    return "the server sent more or fewer log probabilities than token ids";
  return undefined;
}
