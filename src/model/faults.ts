import { isMap } from "../is-map.js";
import { isStream, type RawResponse } from "./frames.js";

/** Why a provider's response is not a reply. The loop, the gateway and the judges all act on this. */
export type FaultKind =
  /** The endpoint asks all of its callers to slow down. */
  | "rate_limit"
  /** The endpoint cannot be reached, or says that it is not serving. */
  | "down"
  | "no_credit"
  /** The server stopped generating, as it does to load new weights. */
  | "aborted"
  /** An error of the server, or a reply that broke off. It may be peculiar to this request. */
  | "failed"
  /** The server took the request and sent nothing for too long. */
  | "silent"
  /** The key, the address or the model's name is wrong. */
  | "denied"
  | "too_long"
  | "bad_image"
  /** The provider's content policy refuses the conversation. */
  | "refusal"
  | "bad_request";

export interface Fault {
  kind: FaultKind;
  /** The status and the provider's own words. */
  reason: string;
  /** How long the provider asks its callers to wait. */
  waitMs?: number;
}

type Json = Record<string, unknown>;
const mapOf = (value: unknown): Json => (isMap(value) ? value : {});
const listOf = (value: unknown): Json[] => (Array.isArray(value) ? value.map(mapOf) : []);

const NO_CREDIT =
  /insufficient_quota|credit balance|billing_(error|hard_limit|not_active)|insufficient (credits|balance)|(api|workspace) usage limits|spend(ing)? (limit|cap)|budget_exceeded|credits are depleted/i;
const TOO_LONG =
  /context.{0,20}(length|window|size|limit)|prompt is too long|exceeds the maximum number of tokens|maximum model length|longer than the maximum allowed length|max_model_len|request_too_large|string_above_max_length|input is too long/i;
/** OpenAI sends this as a 429, although no wait makes room for the request. */
const OVER_TIER = /Request too large for .{0,200} per min/i;
const REFUSAL = /invalid_prompt|content_filter|content_policy_violation|content filtering policy/i;
const BAD_KEY = /API_KEY_INVALID|authentication_error|permission_error|invalid_api_key/;
const RATE_LIMIT = /rate_limit|overloaded|RESOURCE_EXHAUSTED|too_many_requests|slow_down/i;
const BAD_IMAGE = /(?<![a-z])images?(?![a-z])|multimodal/i;
const ABORTED = ["abort", "aborted", "insufficient_system_resource"];

function kindOf(status: number, words: string): FaultKind {
  if (status === 402 || NO_CREDIT.test(words)) return "no_credit";
  if (status === 413 || OVER_TIER.test(words)) return "too_long";
  if (status === 429 || status === 529) return "rate_limit";
  if ([408, 502, 503, 504].includes(status) || (status >= 520 && status <= 524)) return "down";
  if ((status >= 300 && status < 400) || [401, 403, 404, 405].includes(status) || BAD_KEY.test(words))
    return "denied";
  if (TOO_LONG.test(words)) return "too_long";
  if (REFUSAL.test(words)) return "refusal";
  if (status === 409 || status < 400 || status >= 500) {
    if (RATE_LIMIT.test(words)) return "rate_limit";
    return /image input is not supported|invalid_image/.test(words) ? "bad_image" : "failed";
  }
  return BAD_IMAGE.test(words) ? "bad_image" : "bad_request";
}

/** The error that a frame holds, in the layout of Anthropic, OpenAI, Gemini, vLLM, SGLang or OpenRouter. */
function errorIn(frame: Json): unknown {
  if (frame.object === "error" || (frame.type === "error" && !frame.error)) return frame;
  const [response, choice] = [mapOf(frame.response), mapOf(listOf(frame.choices)[0])];
  const hasFailed = [frame.status, response.status].includes("failed") || choice.finish_reason === "error";
  return frame.error || response.error || choice.error || (hasFailed && "The generation failed.");
}

const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Reads a duration such as `45s` or `1m2.5s`. */
function durationMs(text = ""): number {
  const parts = [...text.matchAll(/([\d.]+)(ms|s|m|h)/g)];
  return parts.length === 0
    ? Number.NaN
    : parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNITS[unit] ?? 0), 0);
}

/** The delay that a provider asks for: in a header, in Gemini's `RetryInfo`, or in OpenAI's message. */
export function askedWaitMs(
  headers: Record<string, string>,
  words: string,
  now = Date.now(),
): number | undefined {
  const after = headers["retry-after"] ?? "";
  const asked = [
    Number.parseFloat(headers["retry-after-ms"] ?? ""),
    /^[\d.]+$/.test(after) ? 1000 * Number(after) : Date.parse(after) - now,
    durationMs(/(?:"retryDelay":\s*"|(?:try again|retry) in )([\d.hms]{2,30})/i.exec(words)?.[1]),
  ].find(Number.isFinite);
  return asked === undefined ? undefined : Math.max(asked, 0);
}

function faultOfError({ status, headers }: RawResponse, error: unknown): Fault {
  const words = (typeof error === "string" ? error : JSON.stringify(error)).slice(0, 10_000);
  const { message, code, metadata } = mapOf(error);
  // An error inside a stream has the status of the stream, but may name its own.
  const own = status < 300 && Number(code) >= 400 && Number(code) < 600 ? Number(code) : status;
  const said = [typeof message === "string" ? message : words, mapOf(metadata).raw].filter(Boolean).join(" ");
  return {
    kind: kindOf(own, words),
    reason: `${own >= 300 ? `${own} ` : ""}${said.replace(/\s+/g, " ").trim().slice(0, 1000)}`.trim(),
    waitMs: askedWaitMs(headers, words),
  };
}

function finishReasonIn(frame: Json): unknown {
  return (
    listOf(frame.choices)[0]?.finish_reason ||
    mapOf(frame.delta).stop_reason ||
    listOf(frame.candidates)[0]?.finishReason ||
    mapOf(frame.promptFeedback).blockReason ||
    /^response\.(completed|incomplete)$/.exec(String(frame.type))?.[1]
  );
}

const hasMessage = (frame: Json) =>
  [frame.output, frame.content].some(Array.isArray) ||
  listOf(frame.choices).length + listOf(frame.candidates).length > 0;

/** Says what is wrong with a response, or returns nothing if it is a whole reply. A token count has no reply. */
export function classify(response: RawResponse, { isCount = false } = {}): Fault | undefined {
  const frames = response.frames.map(mapOf);
  const error = frames.map(errorIn).find(Boolean);
  if (error || response.status >= 300) {
    const [first] = frames;
    return faultOfError(response, error || first?.detail || (first?.message ? first : response.text));
  }
  if (isCount) return undefined;
  const finish = frames.map(finishReasonIn).findLast(Boolean);
  if (ABORTED.includes(String(finish)))
    return { kind: "aborted", reason: `The server ended the generation (${finish}).` };
  if (finish || (!isStream(response) && frames.some(hasMessage))) return undefined;
  const start = response.text.replace(/\s+/g, " ").slice(0, 200);
  return {
    kind: "failed",
    reason: isStream(response) ? "The reply was cut short." : `This is not a whole reply: ${start}`,
  };
}
