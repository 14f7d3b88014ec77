import pLimit from "p-limit";
import { callModel } from "./call-model.js";
import type { ModelCall } from "./clients.js";
import { accessTo, splitModel } from "./providers.js";
import { refusedError } from "./send.js";

export interface Question {
  model: string;
  system: string;
  prompt: string;
}

/** A grader has a time limit of its own, so a judge does not wait out an outage. */
const RETRIES = 4;

const atOnce = pLimit(16);

/** One question and its reply, as for a judge. */
export async function askModel(
  { model, system, prompt }: Question,
  env: NodeJS.ProcessEnv,
  signal?: AbortSignal,
): Promise<string> {
  const { provider, name } = splitModel(model);
  const access = accessTo(provider, env);
  const messages: ModelCall["prompt"] = [
    { role: "system", content: system },
    { role: "user", content: [{ type: "text", text: prompt }] },
  ];
  const call = { prompt: messages, maxOutputTokens: 4096, stream: false };
  const called = await atOnce(() => callModel(access, name, call, { signal, retries: RETRIES }));
  if (called.refusal) throw refusedError(access, called.refusal);
  return called.said.text;
}
