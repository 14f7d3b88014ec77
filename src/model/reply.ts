import type {
  LanguageModelV3Content,
  LanguageModelV3GenerateResult,
  LanguageModelV3StreamPart,
} from "@ai-sdk/provider";
import { z } from "zod";
import { messageOf } from "../errors.js";
import type { Said } from "../store/trajectory.js";

/** A model's whole reply. `raw` has the provider's own body, or its chunks. */
export type Reply = Pick<LanguageModelV3GenerateResult, "content" | "finishReason" | "usage"> & {
  raw: unknown[];
};

type Piece = Extract<LanguageModelV3Content, { type: "text" | "reasoning" }>;

/** Puts a streamed reply together. One that ends without saying why was cut, and throws. */
export async function assemble(stream: AsyncIterable<LanguageModelV3StreamPart>): Promise<Reply> {
  const content: LanguageModelV3Content[] = [];
  const open = new Map<string, Piece>();
  const raw: unknown[] = [];
  let finish: Omit<Reply, "content" | "raw"> | undefined;
  for await (const part of stream) {
    if (part.type === "error")
      throw new Error(part.error instanceof Error ? messageOf(part.error) : JSON.stringify(part.error));
    if (part.type === "raw") raw.push(part.rawValue);
    if (part.type === "tool-call") content.push(part);
    if (part.type === "finish") finish = { finishReason: part.finishReason, usage: part.usage };
    const [, type] = /^(text|reasoning)-/.exec(part.type) ?? [];
    if (!type || !("id" in part)) continue;
    const piece: Piece = open.get(`${type} ${part.id}`) ?? { type: type as "text" | "reasoning", text: "" };
    if (!content.includes(piece)) content.push(piece);
    open.set(`${type} ${part.id}`, piece);
    if ("delta" in part) piece.text += part.delta;
    // It holds the signatures that the provider wants back.
    if ("providerMetadata" in part && part.providerMetadata) piece.providerMetadata = part.providerMetadata;
  }
  if (!finish || (finish.finishReason.unified === "other" && !finish.finishReason.raw))
    throw new Error("the reply was cut short");
  return { content, raw, ...finish };
}

const ids = z.array(z.int()).catch([]);
const logprobs = z.array(z.object({ token: z.string(), logprob: z.number() })).catch([]);
const first = <T extends z.ZodType>(item: T) =>
  z
    .array(item)
    .catch([])
    .transform((all) => all[0]);
/** Where Chat Completions, with vLLM's additions, Responses and Gemini put what they know of tokens. */
const Tokens = z.object({
  type: z.string().catch(""),
  prompt_token_ids: ids,
  choices: first(
    z.object({ token_ids: ids, logprobs: z.object({ content: logprobs }).catch({ content: [] }) }),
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

function tokensOf(raw: unknown[]): Pick<Said, "promptTokenIds" | "tokenIds" | "logprobs"> {
  const chunks = raw.flatMap((chunk) => Tokens.safeParse(chunk).data ?? []);
  const chosen = chunks.flatMap(({ candidates }) => candidates?.logprobsResult.chosenCandidates ?? []);
  const found = {
    promptTokenIds:
      chunks.find(({ prompt_token_ids }) => prompt_token_ids.length > 0)?.prompt_token_ids ?? [],
    tokenIds: [
      ...chunks.flatMap(({ choices }) => choices?.token_ids ?? []),
      ...chosen.flatMap(({ tokenId }) => tokenId ?? []),
    ],
    logprobs: [
      ...chunks.flatMap(({ choices, type, logprobs, output }) => [
        ...(choices?.logprobs.content ?? []),
        ...(type.endsWith(".delta") ? logprobs : []),
        ...output.flatMap(({ content }) => content.flatMap(({ logprobs }) => logprobs)),
      ]),
      ...chosen.map(({ token, logProbability }) => ({ token, logprob: logProbability })),
    ],
  };
  return Object.fromEntries(Object.entries(found).filter(([, list]) => list.length > 0));
}

/** A reply as a trajectory has it. */
export function saidIn({ content, usage, finishReason, raw }: Reply): Said {
  const joined = (type: string) =>
    content.map((part) => (part.type === type && "text" in part ? part.text : "")).join("");
  const { inputTokens, outputTokens } = usage;
  return {
    text: joined("text"),
    reasoning: joined("reasoning") || undefined,
    toolCalls: content.flatMap((part) =>
      part.type === "tool-call" ? [{ id: part.toolCallId, name: part.toolName, arguments: part.input }] : [],
    ),
    usage:
      inputTokens.total === undefined
        ? undefined
        : { input: inputTokens.total, output: outputTokens.total ?? 0, cached: inputTokens.cacheRead ?? 0 },
    finishReason: finishReason.unified,
    ...tokensOf(raw),
  };
}
