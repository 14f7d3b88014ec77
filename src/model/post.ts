import { type Dispatcher, getGlobalDispatcher } from "undici";
import { messageOf } from "../errors.js";
import { formatBytes, LIMITS } from "../limits.js";
import type { Fault } from "./faults.js";
import { type RawResponse, rawResponse, withoutKeyIn } from "./frames.js";
import { type Access, withoutKey } from "./providers.js";

/** A server that keeps a connection alive and never finishes is given up on after this long. */
const LONGEST_REPLY_MS = 2 * 3600_000;

/** `fetch` gives up on a reply after five minutes, which a busy server can exceed. */
const withoutTimeouts: Pick<Dispatcher, "dispatch"> = {
  dispatch: (options, handler) =>
    getGlobalDispatcher().dispatch({ ...options, headersTimeout: 0, bodyTimeout: 0 }, handler),
};

export interface Post {
  url: string;
  headers: Record<string, string>;
  body: object;
  /** Seconds that the server may send nothing. */
  silence: number;
  signal?: AbortSignal;
}

/** Sends one request and reads all of its response, without the key. A connection that fails gives a fault. */
export async function post(
  access: Access,
  { url, headers, body, silence, signal }: Post,
): Promise<{ response: RawResponse; fault?: undefined } | { response?: RawResponse; fault: Fault }> {
  const stop = new AbortController();
  const cancel = () => stop.abort();
  signal?.throwIfAborted();
  signal?.addEventListener("abort", cancel);
  const [quiet, late] = [setTimeout(cancel, silence * 1000), setTimeout(cancel, LONGEST_REPLY_MS)];
  const chunks: Uint8Array[] = [];
  let started: Response | undefined;
  const received = ({ status, headers }: Response) =>
    withoutKeyIn(
      rawResponse(status, Object.fromEntries(headers), Buffer.concat(chunks).toString()),
      access.apiKey,
    );
  try {
    // A redirect would carry the key elsewhere.
    const init = {
      method: "POST",
      headers,
      body: JSON.stringify(body),
      redirect: "manual",
      signal: stop.signal,
      dispatcher: withoutTimeouts,
    };
    started = await fetch(url, init as RequestInit);
    let size = 0;
    for await (const chunk of started.body ?? []) {
      quiet.refresh();
      size += chunk.length;
      if (size > LIMITS.modelReply) throw new Error(`it is over ${formatBytes(LIMITS.modelReply)}`);
      chunks.push(chunk);
    }
    return { response: received(started) };
  } catch (error) {
    signal?.throwIfAborted();
    const { cause = error } = error as Error;
    const said = withoutKey(messageOf(cause instanceof AggregateError ? cause.errors[0] : cause), access);
    const response = started && received(started);
    if (stop.signal.aborted)
      return {
        response,
        fault: { kind: "silent", reason: `It sent nothing for ${silence} s (requestTimeout).` },
      };
    if (started) return { response, fault: { kind: "failed", reason: `The reply broke off: ${said}` } };
    const isMisconfigured = cause === error || /certificate|ssl|bad port/i.test(said);
    return { fault: { kind: isMisconfigured ? "denied" : "down", reason: said } };
  } finally {
    clearTimeout(quiet);
    clearTimeout(late);
    signal?.removeEventListener("abort", cancel);
  }
}
