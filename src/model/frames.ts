import { createParser } from "eventsource-parser";
import { isMap } from "../is-map.js";
import { isSecret } from "./providers.js";

/** A provider's whole HTTP response. */
export interface RawResponse {
  status: number;
  headers: Record<string, string>;
  text: string;
  /** The JSON of the body, or of each event if it is a stream. What is not JSON is left out. */
  frames: unknown[];
}

export const isStream = ({ headers }: Pick<RawResponse, "headers">): boolean =>
  Boolean(headers["content-type"]?.includes("event-stream"));

function parsed(text: string): unknown[] {
  try {
    return [JSON.parse(text)];
  } catch {
    return [];
  }
}

function eventsOf(text: string): { event?: string; data: string }[] {
  const events: { event?: string; data: string }[] = [];
  // Gemini, and llama.cpp before 2026, end a stream with an error that is not an event.
  const stray: string[] = [];
  createParser({
    onEvent: (event) => events.push(event),
    onError: ({ field, value, line }) =>
      field === "error" ? events.push({ data: `{"error": ${value}}` }) : stray.push(line ?? ""),
  }).feed(`${text}\n\n`);
  return stray.length > 0 ? [...events, { data: stray.join("\n") }] : events;
}

export function rawResponse(status: number, headers: Record<string, string>, text: string): RawResponse {
  const frames = isStream({ headers }) ? eventsOf(text).flatMap(({ data }) => parsed(data)) : parsed(text);
  return { status, headers, text, frames: frames.flat() };
}

export const asResponse = ({ status, headers, text }: RawResponse): Response =>
  new Response(text, { status, headers: { "content-type": headers["content-type"] ?? "application/json" } });

/** Writes frames as a stream. Anthropic's and OpenAI's Responses name each event after its `type`. */
export function streamText(frames: readonly unknown[], endsWithDone: boolean): string {
  const events = frames.map((frame) => {
    const name = isMap(frame) && typeof frame.type === "string" ? `event: ${frame.type}\n` : "";
    return `${name}data: ${JSON.stringify(frame)}\n\n`;
  });
  return events.join("") + (endsWithDone ? "data: [DONE]\n\n" : "");
}

type Slot = [holder: Record<string, unknown>, field: string];

/** The text fields of frames by name, in order. A streamed text is the pieces of one name, joined. */
function slotsByName(value: unknown, slots = new Map<string, Slot[]>()): Map<string, Slot[]> {
  if (typeof value !== "object" || value === null) return slots;
  for (const [field, child] of Object.entries(value)) {
    if (typeof child !== "string") slotsByName(child, slots);
    else if (!slots.get(field)?.push([value as Slot[0], field]))
      slots.set(field, [[value as Slot[0], field]]);
  }
  return slots;
}

/** Replaces a key that is spread over several pieces. Says whether it found one. */
function maskAcross(slots: Slot[], key: string): boolean {
  const pieces = slots.map(([holder, field]) => holder[field] as string);
  const whole = pieces.join("");
  let [found, at] = [whole.indexOf(key), 0];
  if (found < 0) return false;
  for (const [index, [holder, field]] of slots.entries()) {
    let kept = "";
    for (const end = at + (pieces[index] as string).length; at < end; at++) {
      if (found >= 0 && at >= found + key.length) found = whole.indexOf(key, at);
      kept += found < 0 || at < found ? whole[at] : at === found ? "[key]" : "";
    }
    holder[field] = kept;
  }
  return true;
}

/** Token ids and bytes would spell the key too. */
const SPELLS_TEXT = /^(logprobs|logprobsResult|token_ids|response_token_ids)$/;

/** A response without the provider's key, even where the key is split over the events of a stream. */
export function withoutKeyIn(response: RawResponse, key: string): RawResponse {
  // A placeholder such as "anything" can be a model's own word, and replacing it would change a score.
  if (!isSecret(key) || (response.status < 300 && /^([a-z]{1,12}|[A-Z]{1,12})$/.test(key))) return response;
  const { status, headers, text, frames } = response;
  const found = [...slotsByName(frames).values()].filter((slots) => maskAcross(slots, key));
  if (found.length === 0)
    return text.includes(key) ? rawResponse(status, headers, text.replaceAll(key, "[key]")) : response;
  const safe = JSON.parse(
    JSON.stringify(frames, (name, value) => (SPELLS_TEXT.test(name) ? undefined : value)),
  );
  const written = isStream(response)
    ? streamText(safe, text.includes("data: [DONE]"))
    : JSON.stringify(text.trimStart().startsWith("[") ? safe : safe[0]);
  return rawResponse(status, headers, written.replaceAll(key, "[key]"));
}
