import type {
  LanguageModelV3Content,
  LanguageModelV3GenerateResult,
  LanguageModelV3StreamPart,
  SharedV3Warning,
} from "@ai-sdk/provider";
import type { Said } from "../store/trajectory.js";
import { tokensOf } from "./tokens.js";

/** A model's reply. One that broke off has no finish reason or usage. */
export type Reply = Pick<LanguageModelV3GenerateResult, "content"> &
  Partial<Pick<LanguageModelV3GenerateResult, "finishReason" | "usage" | "warnings">>;

type Piece = Extract<LanguageModelV3Content, { type: "text" | "reasoning" }>;

/** Puts a streamed reply together, as far as it goes. */
export async function assemble(stream: AsyncIterable<LanguageModelV3StreamPart>): Promise<Reply> {
  const reply: Reply = { content: [] };
  const open = new Map<string, Piece>();
  for await (const part of stream) {
    if (part.type === "stream-start") reply.warnings = part.warnings;
    if (part.type === "tool-call") reply.content.push(part);
    if (part.type === "finish") Object.assign(reply, { finishReason: part.finishReason, usage: part.usage });
    const [, type] = /^(text|reasoning)-/.exec(part.type) ?? [];
    if (!type || !("id" in part)) continue;
    const piece: Piece = open.get(`${type} ${part.id}`) ?? { type: type as "text" | "reasoning", text: "" };
    if (!reply.content.includes(piece)) reply.content.push(piece);
    open.set(`${type} ${part.id}`, piece);
    if ("delta" in part) piece.text += part.delta;
    // It holds the signatures that the provider wants back.
    if ("providerMetadata" in part && part.providerMetadata) piece.providerMetadata = part.providerMetadata;
  }
  return reply;
}

export function describeWarning(
  model: string,
  warning: Extract<SharedV3Warning, { type: "unsupported" }>,
): string {
  return `${model} ignores ${warning.feature}${warning.details ? `: ${warning.details.replace(/\.$/, "")}` : ""}.`;
}

/** A reply as a trajectory has it. `frames` are those of the response that it was read from. */
export function saidIn({ content, usage, finishReason }: Reply, frames: readonly unknown[]): Said {
  const joined = (type: string) =>
    content.map((part) => (part.type === type && "text" in part ? part.text : "")).join("");
  const { total: input, cacheRead: cached = 0, cacheWrite } = usage?.inputTokens ?? {};
  return {
    text: joined("text"),
    reasoning: joined("reasoning") || undefined,
    toolCalls: content.flatMap((part) =>
      part.type === "tool-call" ? [{ id: part.toolCallId, name: part.toolName, arguments: part.input }] : [],
    ),
    usage:
      input === undefined
        ? undefined
        : { input, output: usage?.outputTokens.total ?? 0, cached, ...(cacheWrite && { cacheWrite }) },
    finishReason: finishReason?.unified,
    rawFinishReason: finishReason?.raw,
    ...tokensOf(frames),
  };
}
