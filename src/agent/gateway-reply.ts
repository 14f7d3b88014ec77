import type { ServerResponse } from "node:http";
import { isMap } from "../is-map.js";
import { isStream, type RawResponse, streamText } from "../model/frames.js";
import type { ProviderId } from "../model/providers.js";

const KEEP_ALIVE_MS = 15_000;

const errorOf = (message: string) => ({ type: "error", error: { type: "invalid_request_error", message } });

/** A whole chat completion as a stream of two chunks. */
function asChatStream(whole: unknown): string {
  const { choices, usage, ...rest } = isMap(whole) ? whole : {};
  const deltas = (Array.isArray(choices) ? choices : []).map(({ message, ...choice }) => ({
    ...choice,
    delta: {
      ...message,
      tool_calls: message?.tool_calls?.map((call: object, index: number) => ({ ...call, index })),
    },
  }));
  const chunk = { ...rest, object: "chat.completion.chunk" };
  return streamText(
    [
      { ...chunk, choices: deltas },
      { ...chunk, choices: [], usage },
    ],
    true,
  );
}

/**
 * The gateway's answer to one request. A program gets a reply only once it is whole, so that the gateway can retry
 * one that breaks off.
 */
export class GatewayReply {
  /** Aborted if the program hangs up. */
  readonly abandoned: AbortSignal;
  #streams: ProviderId | undefined;
  #keepAlive: NodeJS.Timeout | undefined;

  constructor(private readonly response: ServerResponse) {
    const stop = new AbortController();
    this.abandoned = stop.signal;
    response.once("close", () => {
      clearInterval(this.#keepAlive);
      if (!response.writableEnded) stop.abort();
    });
  }

  /** Keeps the connection of a program that expects a stream from timing out while it waits. */
  expectStream(api: ProviderId): void {
    this.#streams = api;
    if (this.abandoned.aborted) return;
    this.#keepAlive = setInterval(() => {
      if (!this.response.headersSent) this.response.writeHead(200, { "content-type": "text/event-stream" });
      // Gemini's clients do not all skip comments.
      this.response.write(api === "google" ? "\n\n" : ": waiting\n\n");
    }, KEEP_ALIVE_MS);
  }

  pass(raw: RawResponse): void {
    if (raw.status < 300 && this.#streams === "openai-compatible" && !isStream(raw))
      this.#end(200, "text/event-stream", asChatStream(raw.frames[0]));
    else if (this.response.headersSent && !isStream(raw))
      this.#end(200, "", streamText(raw.frames.length > 0 ? raw.frames : [errorOf(raw.text)], false));
    else this.#end(raw.status, raw.headers["content-type"] ?? "application/json", raw.text);
  }

  refuse(status: number, message: string): void {
    if (!this.response.headersSent) this.response.setHeader("connection", "close");
    const frame = errorOf(message);
    this.pass({ status, headers: {}, text: JSON.stringify(frame), frames: [frame] });
  }

  #end(status: number, type: string, text: string): void {
    clearInterval(this.#keepAlive);
    if (this.response.writableEnded) return;
    if (!this.response.headersSent) this.response.writeHead(status, { "content-type": type });
    this.response.end(text);
  }
}
