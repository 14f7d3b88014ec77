import { ProctorError } from "../errors.js";

interface Provider {
  /** Variables of the control plane. A task chooses neither, so it cannot send a key elsewhere. */
  keys: string[];
  url: string;
  defaultUrl?: string;
  /** The names that need no `provider/` before them. */
  names?: RegExp;
}

const OPENAI = { keys: ["OPENAI_API_KEY"], url: "OPENAI_BASE_URL" };
const PROVIDERS = {
  anthropic: {
    keys: ["ANTHROPIC_API_KEY"],
    url: "ANTHROPIC_BASE_URL",
    defaultUrl: "https://api.anthropic.com/v1",
    names: /^claude-/,
  },
  openai: { ...OPENAI, defaultUrl: "https://api.openai.com/v1", names: /^(gpt-|o\d)/ },
  "openai-compatible": OPENAI,
  google: {
    keys: ["GOOGLE_GENERATIVE_AI_API_KEY", "GEMINI_API_KEY"],
    url: "GOOGLE_GENERATIVE_AI_BASE_URL",
    defaultUrl: "https://generativelanguage.googleapis.com/v1beta",
    names: /^gemini-/,
  },
} satisfies Record<string, Provider>;

export type ProviderId = keyof typeof PROVIDERS;

/** Where a provider is, and its key. It is never stored. */
export interface Access {
  provider: ProviderId;
  baseUrl: string;
  apiKey: string;
}

export interface AccessOptions {
  baseUrl?: string;
  apiKey?: string;
}

export function splitModel(model: string): { provider: ProviderId; name: string } {
  const all = Object.entries<Provider>(PROVIDERS) as [ProviderId, Provider][];
  const [provider] =
    all.find(([id, { names }]) => (model.startsWith(`${id}/`) && model !== `${id}/`) || names?.test(model)) ??
    [];
  if (provider) return { provider, name: model.replace(new RegExp(`^${provider}/`), "") };
  throw new ProctorError(
    "bad_request",
    `Write the model "${model}" as provider/model. The providers are ${Object.keys(PROVIDERS).join(", ")}. For a server such as vLLM or llama.cpp, write openai-compatible/${model} and give its address with --base-url.`,
  );
}

export const withoutProvider = (model: string): string =>
  model.replace(new RegExp(`^(${Object.keys(PROVIDERS).join("|")})/`), "");

export function accessTo(provider: ProviderId, env: NodeJS.ProcessEnv, given: AccessOptions = {}): Access {
  const { keys, url, defaultUrl }: Provider = PROVIDERS[provider];
  const own = (given.baseUrl || env[url])?.replace(/\/+$/, "");
  const apiKey = (given.apiKey ?? keys.map((key) => env[key]).find(Boolean) ?? "").trim();
  // A server of one's own may need no key.
  const missing = own ? undefined : defaultUrl ? !apiKey && keys[0] : `--base-url or ${url}`;
  if (missing)
    throw new ProctorError(
      "model_refused",
      `The provider ${provider} needs ${missing} to be set where Proctor runs.`,
    );
  // Anthropic's own clients take the address without its version.
  return {
    provider,
    apiKey,
    baseUrl: (provider === "anthropic" ? own?.replace(/(\/v1)?$/, "/v1") : own) ?? (defaultUrl as string),
  };
}

/** Providers quote a wrong key back. A key of a few characters is a placeholder, and would be found in any text. */
export const isSecret = (apiKey: string): boolean => apiKey.length >= 8;
export const withoutKey = (text: string, { apiKey }: Access): string =>
  isSecret(apiKey) ? text.replaceAll(apiKey, "[key]") : text;
