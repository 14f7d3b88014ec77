import type { IncomingHttpHeaders } from "node:http";
import type { Access, ProviderId } from "../model/providers.js";

export const PLACEHOLDER = "proctor-placeholder-key";

export interface Route {
  provider: ProviderId;
  /** Below the provider's base URL. */
  path: string;
  /** Gemini names it in the path. */
  model?: string;
  /** It asks for no reply, so it is no step. */
  isCount: boolean;
}

const ROUTES: [RegExp, ProviderId][] = [
  [/^\/v1(\/messages(?:\/count_tokens)?)$/, "anthropic"],
  [/^\/v1(\/responses)$/, "openai"],
  [/^\/v1(\/chat\/completions)$/, "openai-compatible"],
  [/^\/v1(?:beta)?(\/models\/(\w[\w.-]*):(?:generateContent|streamGenerateContent|countTokens))$/, "google"],
];

/** The only requests that are forwarded. Nothing of the sandbox's URL is used but what these patterns match. */
export function routeOf(method: string | undefined, url = ""): Route | undefined {
  for (const [pattern, provider] of method === "POST" ? ROUTES : []) {
    const [, path, model] = pattern.exec(url.split("?")[0] ?? "") ?? [];
    if (path)
      return {
        provider,
        model,
        path: path.includes(":stream") ? `${path}?alt=sse` : path,
        isCount: /(count_tokens|:countTokens)$/.test(path),
      };
  }
  return undefined;
}

export function gatewayVariables(url: string, providers: readonly ProviderId[]): Record<string, string> {
  return {
    ...(providers.includes("anthropic") && { ANTHROPIC_BASE_URL: url, ANTHROPIC_API_KEY: PLACEHOLDER }),
    ...(providers.includes("openai") && {
      OPENAI_BASE_URL: `${url}/v1`,
      OPENAI_API_BASE: `${url}/v1`,
      OPENAI_API_KEY: PLACEHOLDER,
    }),
    ...(providers.includes("google") && { GOOGLE_GEMINI_BASE_URL: url, GEMINI_API_KEY: PLACEHOLDER }),
  };
}

export function upstreamHeaders(
  given: IncomingHttpHeaders,
  { provider, apiKey }: Access,
): Record<string, string> {
  const kept = Object.entries(given).filter(([name]) =>
    /^(accept|user-agent|anthropic-(version|beta)|openai-beta)$/.test(name),
  );
  const key =
    provider === "anthropic"
      ? ["x-api-key", apiKey || "none"]
      : provider === "google"
        ? ["x-goog-api-key", apiKey]
        : ["authorization", `Bearer ${apiKey || "none"}`];
  return Object.fromEntries([...kept, ["content-type", "application/json"], key]);
}
