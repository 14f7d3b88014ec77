import { createAnthropic } from "@ai-sdk/anthropic";
import { createGoogleGenerativeAI } from "@ai-sdk/google";
import { createOpenAI } from "@ai-sdk/openai";
import { createOpenAICompatible } from "@ai-sdk/openai-compatible";
import type { LanguageModelV3, LanguageModelV3CallOptions } from "@ai-sdk/provider";
import { asResponse, isStream, type RawResponse } from "./frames.js";
import type { Access, ProviderId } from "./providers.js";
import { assemble, type Reply } from "./reply.js";

// The AI SDK's clients write each provider's requests and read its replies. They never reach the network.

type Settings = { apiKey: string; baseURL: string; fetch: typeof fetch };

const CLIENTS: Record<ProviderId, (settings: Settings, name: string) => LanguageModelV3> = {
  anthropic: (settings, name) => createAnthropic(settings)(name),
  openai: (settings, name) => createOpenAI(settings).responses(name),
  "openai-compatible": (settings, name) =>
    createOpenAICompatible({ ...settings, name: "openaiCompatible", includeUsage: true })(name),
  google: (settings, name) => createGoogleGenerativeAI(settings)(name),
};

export type ModelCall = LanguageModelV3CallOptions & { stream: boolean };

export interface Written {
  url: string;
  headers: Record<string, string>;
  body: Record<string, unknown>;
}

/** Has a provider's client write a request, hands it to `exchange`, and has the client read the response. */
export async function throughClient(
  { provider, apiKey, baseUrl: baseURL }: Access,
  name: string,
  { stream, ...options }: ModelCall,
  exchange: (request: Written) => Promise<RawResponse>,
): Promise<Reply> {
  let otherwise: RawResponse | undefined;
  const answer: typeof fetch = async (url, init) => {
    const headers = Object.fromEntries(new Headers(init?.headers));
    const response = await exchange({ url: String(url), headers, body: JSON.parse(String(init?.body)) });
    if (isStream(response) === stream) return asResponse(response);
    otherwise = response;
    throw new Error("The server did not follow the request's `stream`.");
  };
  const client = CLIENTS[provider]({ apiKey: apiKey || "none", baseURL, fetch: answer }, name);
  try {
    return stream
      ? await assemble((await client.doStream(options)).stream)
      : await client.doGenerate(options);
  } catch (error) {
    if (otherwise) return readResponse(provider, otherwise);
    throw error;
  }
}

/** Reads a response that has already come. */
export function readResponse(provider: ProviderId, response: RawResponse): Promise<Reply> {
  const prompt = [{ role: "user" as const, content: [{ type: "text" as const, text: "-" }] }];
  const access = { provider, apiKey: "", baseUrl: "http://localhost" };
  return throughClient(access, "-", { prompt, stream: isStream(response) }, async () => response);
}
