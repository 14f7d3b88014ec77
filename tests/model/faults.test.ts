import fc from "fast-check";
import { expect, test } from "vitest";
import { askedWaitMs, classify } from "../../src/model/faults.js";
import { rawResponse, withoutKeyIn } from "../../src/model/frames.js";
import { KEY, sse } from "../support/provider-server.js";

const STREAM = { "content-type": "text/event-stream" };
const whole = (status, body, headers = {}) =>
  rawResponse(status, headers, typeof body === "string" ? body : JSON.stringify(body));
const stream = (...events) => rawResponse(200, STREAM, sse(events));
const anthropic = (type, message) => ({ type: "error", error: { type, message } });
const openai = (code, message, type = "invalid_request_error") => ({
  error: { message, type, param: null, code },
});
const gemini = (code, status, message, details = []) => ({ error: { code, message, status, details } });
const sglang = (message) => ({ object: "error", message, type: "BadRequestError", param: null, code: 400 });
const started = { type: "message_start", message: { usage: { input_tokens: 3 } } };
const chat = (finish_reason) => ({ choices: [{ message: { content: "Let me first" }, finish_reason }] });
const retryInfo = { "@type": "type.googleapis.com/google.rpc.RetryInfo", retryDelay: "45s" };

test.each([
  [
    "Anthropic, no credit",
    whole(
      400,
      anthropic("invalid_request_error", "Your credit balance is too low to access the Anthropic API."),
    ),
    "no_credit",
  ],
  [
    "Anthropic, a spending limit",
    whole(400, anthropic("invalid_request_error", "You have reached your specified API usage limits.")),
    "no_credit",
  ],
  [
    "OpenAI, no credit",
    whole(429, openai("insufficient_quota", "You exceeded your current quota.", "insufficient_quota")),
    "no_credit",
  ],
  [
    "OpenAI, no credit in a stream",
    stream({ type: "error", ...openai("insufficient_quota", "You exceeded your current quota.") }),
    "no_credit",
  ],
  ["DeepSeek, no credit", whole(402, openai("invalid_request_error", "Insufficient Balance")), "no_credit"],
  [
    "Anthropic, a rate limit",
    whole(
      429,
      anthropic(
        "rate_limit_error",
        "This would exceed your limit of input tokens. Reduce the prompt length.",
      ),
    ),
    "rate_limit",
  ],
  ["Anthropic, an overload", whole(529, anthropic("overloaded_error", "Overloaded")), "rate_limit"],
  [
    "Anthropic, an overload in a stream",
    stream(started, anthropic("overloaded_error", "Overloaded")),
    "rate_limit",
  ],
  [
    "OpenAI, a rate limit in a stream",
    stream({
      type: "response.failed",
      response: { status: "failed", error: { code: "rate_limit_exceeded", message: "Slow." } },
    }),
    "rate_limit",
  ],
  [
    "Gemini, a quota",
    whole(
      429,
      gemini(
        429,
        "RESOURCE_EXHAUSTED",
        "You exceeded your current quota, please check your plan and billing details.",
        [retryInfo],
      ),
    ),
    "rate_limit",
  ],
  [
    "OpenRouter, a rate limit in a 200",
    whole(200, { error: { code: 429, message: "Provider returned error", metadata: { raw: "busy" } } }),
    "rate_limit",
  ],
  [
    "llama.cpp, loading",
    whole(503, { error: { code: 503, message: "Loading model", type: "unavailable_error" } }),
    "down",
  ],
  ["a proxy's page", whole(502, "<html>Bad Gateway</html>"), "down"],
  [
    "Gemini, an error after some events",
    rawResponse(
      200,
      STREAM,
      `${sse([{ candidates: [{}] }])}${JSON.stringify(gemini(503, "UNAVAILABLE", "Try later."), null, 2)}`,
    ),
    "down",
  ],
  ["vLLM, an abort", whole(200, chat("abort")), "aborted"],
  ["SGLang, an abort in a stream", stream(chat(null), chat("abort")), "aborted"],
  ["DeepSeek, no capacity", whole(200, chat("insufficient_system_resource")), "aborted"],
  ["vLLM, a failed generation", whole(200, chat("error")), "failed"],
  [
    "Anthropic, an error in a stream",
    stream(started, anthropic("api_error", "Internal server error")),
    "failed",
  ],
  ["a stream without an end", stream(started), "failed"],
  ["half a body", whole(200, '{"choices": ['), "failed"],
  ["a login page", whole(200, "<html>Sign in</html>"), "failed"],
  ["a wrong key", whole(401, openai("invalid_api_key", "Incorrect API key provided.")), "denied"],
  [
    "Gemini, a wrong key",
    whole(400, gemini(400, "INVALID_ARGUMENT", "API key not valid.", [{ reason: "API_KEY_INVALID" }])),
    "denied",
  ],
  ["a redirect", whole(307, ""), "denied"],
  [
    "Anthropic, a long prompt",
    whole(400, anthropic("invalid_request_error", "prompt is too long: 200100 tokens > 200000 maximum")),
    "too_long",
  ],
  [
    "Anthropic, no room to reply",
    whole(
      400,
      anthropic(
        "invalid_request_error",
        "input length and `max_tokens` exceed context limit: 140000 + 64000 > 200000",
      ),
    ),
    "too_long",
  ],
  [
    "Anthropic, too many bytes",
    whole(413, anthropic("request_too_large", "Request exceeds the maximum size")),
    "too_long",
  ],
  [
    "OpenAI, a long prompt in a stream",
    stream({
      type: "error",
      code: "context_length_exceeded",
      message: "Your input exceeds the context window.",
    }),
    "too_long",
  ],
  [
    "OpenAI, a request above the tier",
    whole(
      429,
      openai(
        "rate_limit_exceeded",
        "Request too large for gpt-4o in organization o on tokens per min (TPM).",
      ),
    ),
    "too_long",
  ],
  [
    "vLLM, a long prompt",
    whole(
      400,
      openai(400, "The decoder prompt (length 5000) is longer than the maximum model length of 4096."),
    ),
    "too_long",
  ],
  [
    "SGLang, a long prompt",
    whole(400, sglang("The input (5000 tokens) is longer than the model's context length (4096 tokens).")),
    "too_long",
  ],
  [
    "llama.cpp, a long prompt",
    whole(400, openai(400, "request (8913 tokens) exceeds the available context size (2048 tokens)")),
    "too_long",
  ],
  [
    "Gemini, a long prompt",
    whole(
      400,
      gemini(
        400,
        "INVALID_ARGUMENT",
        "The input token count (2000000) exceeds the maximum number of tokens allowed.",
      ),
    ),
    "too_long",
  ],
  [
    "Anthropic, a broken image",
    whole(400, anthropic("invalid_request_error", "Could not process image")),
    "bad_image",
  ],
  ["OpenAI, a flagged prompt", whole(400, openai("invalid_prompt", "Your prompt was flagged.")), "refusal"],
  ["SGLang, a bad field", whole(400, sglang("top_p must be in (0, 1].")), "bad_request"],
  ["a reply", whole(200, chat("stop")), undefined],
  [
    "a reply that talks of errors",
    whole(200, { ...chat("stop"), error: null, text: "insufficient_quota" }),
    undefined,
  ],
  [
    "a reply at its length limit",
    stream({ type: "response.incomplete", response: { error: null } }),
    undefined,
  ],
  ["a blocked prompt", whole(200, { promptFeedback: { blockReason: "SAFETY" } }), undefined],
])("%s", (_, response, kind) => {
  expect(classify(response)?.kind).toBe(kind);
});

test("a fault has the provider's own reason, whatever its layout", () => {
  const reasons = [
    sglang("Too hot."),
    { detail: "Too hot." },
    openai(1, "Too hot."),
    { error: "Too hot." },
    [gemini(422, "X", "Too hot.")],
    "Too hot.",
  ];
  expect(new Set(reasons.map((body) => classify(whole(422, body)).reason))).toEqual(
    new Set(["422 Too hot."]),
  );
});

test("the delay is read from a header, from Gemini's details or from OpenAI's message", () => {
  const headers = [
    { "retry-after": "3" },
    { "retry-after": new Date(5000).toUTCString() },
    { "retry-after-ms": "20" },
    {},
  ];
  expect(headers.map((each) => askedWaitMs(each, "", 0))).toEqual([3000, 5000, 20, undefined]);
  const bodies = [
    gemini(429, "X", "", [retryInfo]),
    openai(1, "Please try again in 1m2.5s."),
    openai(1, "Please try again in 20ms."),
  ];
  expect(bodies.map((body) => classify(whole(429, body)).waitMs)).toEqual([45_000, 62_500, 20]);
});

test("any response is classified without an error, and only a 2xx can be a reply", () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 200, max: 599 }),
      fc.oneof(fc.json(), fc.string()),
      fc.string(),
      fc.boolean(),
      (status, text, after, isStream) => {
        const fault = classify(
          rawResponse(
            status,
            { "retry-after": after, ...(isStream && STREAM) },
            isStream ? `data: ${text}\n\n` : text,
          ),
        );
        expect(status < 300 || fault !== undefined).toBe(true);
        expect(fault?.waitMs ?? 0).toBeGreaterThanOrEqual(0);
      },
    ),
  );
});

test("the key is taken out of a stream however its events divide it", () => {
  fc.assert(
    fc.property(
      fc.array(fc.constantFrom(KEY, "key-of", "k", "é")),
      fc.integer({ min: 1, max: 30 }),
      (words, size) => {
        const text = words.join("");
        const events = Array.from(text, (_, at) => ({
          type: "delta",
          delta: { text: text.slice(at * size, (at + 1) * size) },
        }));
        const safe = rawResponse(200, STREAM, withoutKeyIn(stream(...events), KEY).text);
        expect(safe.frames.map(({ delta }) => delta.text).join("")).toBe(text.replaceAll(KEY, "[key]"));
      },
    ),
  );
});

test("a reply that held the key loses the token ids that spell it", () => {
  const reply = whole(200, { choices: [{ message: { content: KEY }, token_ids: [1, 2] }] });
  expect(withoutKeyIn(reply, KEY).frames).toEqual([{ choices: [{ message: { content: "[key]" } }] }]);
});
