import { createAnthropic } from "@ai-sdk/anthropic";
import { createGoogleGenerativeAI } from "@ai-sdk/google";
import { createOpenAI } from "@ai-sdk/openai";
import { generateText, type LanguageModel } from "ai";
import pLimit from "p-limit";
import { messageOf, ProctorError } from "../errors.js";
import type { Question } from "../graders/surroundings.js";

interface Provider {
  /** Variables of the control plane. A task chooses neither, so it cannot send a key elsewhere. */
  key: string;
  url: string;
  /** The names that need no `provider/` before them. */
  names?: RegExp;
  open(settings: { apiKey: string; baseURL?: string }, name: string): LanguageModel;
}

const OPENAI = { key: "OPENAI_API_KEY", url: "OPENAI_BASE_URL" };
const PROVIDERS: Record<string, Provider> = {
  anthropic: {
    ...{ key: "ANTHROPIC_API_KEY", url: "ANTHROPIC_BASE_URL", names: /^claude-/ },
    // Anthropic's own clients take the address without its version, and this one with it.
    open: ({ apiKey, baseURL }, name) =>
      createAnthropic({ apiKey, baseURL: baseURL?.replace(/(\/v1)?\/?$/, "/v1") })(name),
  },
  openai: {
    ...OPENAI,
    names: /^(gpt-|o\d)/,
    open: (settings, name) => createOpenAI(settings).responses(name),
  },
  "openai-compatible": { ...OPENAI, open: (settings, name) => createOpenAI(settings).chat(name) },
  google: {
    ...{ key: "GOOGLE_GENERATIVE_AI_API_KEY", url: "GOOGLE_GENERATIVE_AI_BASE_URL", names: /^gemini-/ },
    open: (settings, name) => createGoogleGenerativeAI(settings)(name),
  },
};

const TIMEOUT_MS = 180_000;
const atOnce = pLimit(16);

function resolveModel(model: string, env: NodeJS.ProcessEnv): { client: LanguageModel; apiKey: string } {
  const found = Object.entries(PROVIDERS).find(
    ([id, { names }]) => model.startsWith(`${id}/`) || names?.test(model),
  );
  if (!found) {
    const known = Object.keys(PROVIDERS).join(", ");
    throw new ProctorError(
      "bad_task",
      `Write the model "${model}" as provider/model. The providers are ${known}.`,
    );
  }
  const [id, provider] = found;
  const [apiKey, baseURL] = [env[provider.key], env[provider.url] || undefined];
  // A server of one's own may need no key.
  const missing = id === "openai-compatible" ? !baseURL && provider.url : !apiKey && provider.key;
  if (missing)
    throw new ProctorError("model_failed", `${model} needs ${missing} to be set where Proctor runs.`);
  const name = model.startsWith(`${id}/`) ? model.slice(id.length + 1) : model;
  return { client: provider.open({ apiKey: apiKey || "none", baseURL }, name), apiKey: apiKey ?? "" };
}

/** One question and its reply. The client retries 429 and 5xx twice, with back-off. */
export async function askModel(
  { model, system, prompt }: Question,
  env: NodeJS.ProcessEnv,
  signal?: AbortSignal,
): Promise<string> {
  const { client, apiKey } = resolveModel(model, env);
  try {
    const request = {
      model: client,
      system,
      prompt,
      maxOutputTokens: 4096,
      abortSignal: signal,
      timeout: TIMEOUT_MS,
    };
    return (await atOnce(() => generateText(request))).text;
  } catch (error) {
    signal?.throwIfAborted();
    // Providers quote a wrong key back.
    const message = apiKey ? messageOf(error).replaceAll(apiKey, "[key]") : messageOf(error);
    throw new ProctorError("model_failed", `${model} did not answer: ${message.slice(0, 1000)}`);
  }
}
