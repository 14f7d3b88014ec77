import { streamSSE } from "hono/streaming";
import { z } from "zod";
import { errorBodyOf } from "./error-response.js";
import type { Call } from "./route.js";

/** Proxies cut a connection that is silent for longer. */
export const SILENCE_MS = 20_000;

export type SendEvent = (event: string, data: object) => Promise<void>;

export const wantsEvents = (call: Call): boolean =>
  call.req.header("accept")?.includes("text/event-stream") ?? false;

/** The OpenAPI content of a stream of events. */
export const eventStream = (description: string) => ({
  "text/event-stream": { schema: z.string().describe(description) },
});

/** Answers with server-sent events. If `produce` throws, the last event is `error`. Its signal aborts when the client hangs up. */
export function sendEvents(
  call: Call,
  produce: (send: SendEvent, signal: AbortSignal) => Promise<void>,
): Response {
  return streamSSE(call, async (stream) => {
    const send: SendEvent = (event, data) => stream.writeSSE({ event, data: JSON.stringify(data) });
    const alive = setInterval(() => stream.write(": waiting\n\n"), SILENCE_MS);
    const hangUp = new AbortController();
    stream.onAbort(() => hangUp.abort());
    try {
      await produce(send, hangUp.signal);
    } catch (error) {
      await send("error", errorBodyOf(error));
    } finally {
      clearInterval(alive);
    }
  });
}
