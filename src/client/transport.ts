import { type IncomingMessage, request as plainRequest } from "node:http";
import { request as secureRequest } from "node:https";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { backOffMs } from "../back-off.js";
import { type ErrorCode, messageOf, ProctorError } from "../errors.js";
import type { Bytes } from "../sandbox/files.js";
import type { Page } from "../store/attempts.js";

export interface ClientOptions {
  /** The default is `PROCTOR_URL`, or else `http://127.0.0.1:7100`. It may have a path, behind a proxy. */
  url?: string;
  /** The default is `PROCTOR_TOKEN`. */
  token?: string;
  /** Of a request that is safe to repeat, after a lost connection, a 429, a 502, a 503 or a 504. The default is 4. */
  retries?: number;
}

export interface Abortable {
  signal?: AbortSignal;
}

export interface Request extends Abortable {
  /** The default is GET, which is the only one that is repeated without `isSafe`. */
  method?: "POST" | "PUT" | "PATCH" | "DELETE";
  query?: object;
  headers?: Record<string, string>;
  json?: object;
  bytes?: Bytes;
  isSafe?: boolean;
}

const TRANSIENT = [429, 502, 503, 504];

/** The server could not be reached, or its answer was cut or was not Proctor's. */
export function connectionFailed(message: string, cause?: unknown): ProctorError {
  return new ProctorError("connection_failed" as ErrorCode, message, { blame: "infrastructure", cause });
}

/** A code that only a later server knows is the infrastructure's fault. */
export function errorOf({ code, message }: { code: string; message: string }): ProctorError {
  const blame = new ProctorError(code as ErrorCode, message).blame ?? "infrastructure";
  return new ProctorError(code as ErrorCode, message, { blame });
}

/** A path under /v1, in which each value stays one segment whatever it holds. */
export function path(fixed: TemplateStringsArray, ...values: string[]): string {
  const segments = values.map((value) => {
    if (typeof value === "string" && !/^\.{0,2}$/.test(value)) return encodeURIComponent(value);
    throw new ProctorError("bad_request", `${JSON.stringify(value)} is not an id or a name.`);
  });
  return String.raw(fixed, ...segments);
}

function baseOf(url: string): URL {
  const base = URL.canParse(url) ? new URL(url) : undefined;
  if (!base || !/^https?:$/.test(base.protocol) || base.username || base.password || base.search)
    throw new ProctorError("bad_request", "The server's URL must be like http://127.0.0.1:7100.");
  return new URL(`${base.origin}${base.pathname.replace(/\/*$/, "/v1/")}`);
}

/** Requests to one server. It is on `node:http` because `fetch` gives up on any answer that takes five minutes. */
export class Transport {
  readonly base: URL;
  readonly retries: number;
  readonly #token: string;

  constructor({ url, token = process.env.PROCTOR_TOKEN, retries = 4 }: ClientOptions) {
    this.base = baseOf(url ?? (process.env.PROCTOR_URL || "http://127.0.0.1:7100"));
    this.retries = retries;
    this.#token = token?.trim() ?? "";
    if (!/^[\x21-\x7e]+$/.test(this.#token))
      throw new ProctorError(
        "unauthorized",
        "Give the server's token, which is printable ASCII without spaces, as `token` or in PROCTOR_TOKEN.",
      );
  }

  get authorization(): { authorization: string } {
    return { authorization: `Bearer ${this.#token}` };
  }

  /** A successful answer, whose body is yet to be read. */
  async open(route: string, request: Request = {}): Promise<IncomingMessage> {
    const { method, isSafe = !method, signal } = request;
    for (let tries = 0; ; tries++) {
      let response: IncomingMessage | undefined;
      try {
        response = await this.#send(route, request);
        if ((response.statusCode ?? 0) < 300) return response;
        throw await this.#refusalIn(response, signal);
      } catch (error) {
        signal?.throwIfAborted();
        const isTransient = !response || TRANSIENT.includes(response.statusCode ?? 0);
        if (!isSafe || !isTransient || tries >= this.retries) throw error;
        await this.pause(tries, signal, Number(response?.headers["retry-after"]));
      }
    }
  }

  async pause(tries: number, signal: AbortSignal | undefined, asked = 0): Promise<void> {
    const wait = backOffMs(tries + 1, { firstMs: 250, leastMs: (asked || 0) * 1000, mostMs: 30_000 });
    await sleep(wait, undefined, { signal }).catch(() => signal?.throwIfAborted());
  }

  /** An answer's bytes as they come. It throws if they stop short. */
  async *stream(route: string, request: Request = {}): AsyncGenerator<Buffer> {
    yield* this.bodyOf(await this.open(route, request), request.signal);
  }

  async *bodyOf(response: IncomingMessage, signal?: AbortSignal): AsyncGenerator<Buffer> {
    try {
      yield* response;
    } catch (cause) {
      signal?.throwIfAborted();
      throw connectionFailed(`The answer of ${this.base.origin} was cut short.`, cause);
    }
  }

  async json<T = void>(route: string, request: Request = {}): Promise<T> {
    const response = await this.open(route, request);
    const text = String(await buffer(this.bodyOf(response, request.signal)));
    try {
      return response.statusCode === 204 ? (undefined as T) : JSON.parse(text);
    } catch (cause) {
      throw connectionFailed(`${this.base.origin} did not answer in JSON. Is it a Proctor server?`, cause);
    }
  }

  /** Every item of a list, a page at a time. */
  async *items<T>(route: string, query: object, signal?: AbortSignal): AsyncGenerator<T> {
    let cursor: string | undefined;
    do {
      const page = await this.json<Page<T>>(route, { query: { ...query, cursor }, signal });
      yield* page.items;
      cursor = page.next;
    } while (cursor !== undefined);
  }

  async #refusalIn(response: IncomingMessage, signal?: AbortSignal): Promise<ProctorError> {
    const text = String(await buffer(this.bodyOf(response, signal)));
    try {
      const { error } = JSON.parse(text);
      if (typeof error.code === "string" && typeof error.message === "string") return errorOf(error);
    } catch {}
    return connectionFailed(`${this.base.origin} answered ${response.statusCode}: ${text.slice(0, 200)}`);
  }

  #send(
    route: string,
    { method, query = {}, headers, json, bytes, signal }: Request,
  ): Promise<IncomingMessage> {
    signal?.throwIfAborted();
    const url = new URL(route, this.base);
    for (const [name, values] of Object.entries(query))
      for (const value of [values ?? []].flat()) url.searchParams.append(name, String(value));
    const type = json ? "application/json" : bytes !== undefined && "application/octet-stream";
    const body = json ? JSON.stringify(json) : bytes;
    return new Promise((resolve, reject) => {
      const outgoing = (url.protocol === "https:" ? secureRequest : plainRequest)(
        url,
        {
          method,
          signal,
          headers: { ...this.authorization, ...(type && { "content-type": type }), ...headers },
        },
        resolve,
      );
      outgoing.on("error", (cause) => {
        const reason = messageOf(cause instanceof AggregateError ? cause.errors[0] : cause);
        reject(connectionFailed(`No answer came from ${url.origin}: ${reason}.`, cause));
      });
      if (body === undefined || typeof body === "string" || body instanceof Uint8Array) outgoing.end(body);
      else {
        // A source that breaks cuts the upload, and its own error is the one to report.
        const guarded = async function* () {
          try {
            yield* body;
          } catch (error) {
            reject(error);
            throw error;
          }
        };
        pipeline(guarded, outgoing).catch(() => outgoing.destroy());
      }
    });
  }
}
