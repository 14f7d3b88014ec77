import { setTimeout as sleep } from "node:timers/promises";
import { backOffMs } from "../back-off.js";
import { ProctorError } from "../errors.js";
import { isMap } from "../is-map.js";
import { Endpoint } from "./endpoint.js";
import { classify, type Fault, type FaultKind } from "./faults.js";
import type { RawResponse } from "./frames.js";
import { post } from "./post.js";
import type { Access } from "./providers.js";
import type { Waits } from "./waits.js";

/** Seconds without any answer from an endpoint, after which a run stops. Credit seldom comes back by itself. */
const PATIENCE = { outage: 600, no_credit: 30 };
/** Seconds that an endpoint must hold a request back before that is called an outage. */
const NOTICE_AFTER = { outage: 2, rate_limit: 30, no_credit: 0 };
/** How often one request is sent again. A shared fault counts only if the endpoint answers other requests meanwhile. */
const RETRIES: Partial<Record<FaultKind, number>> = {
  failed: 4,
  silent: 1,
  aborted: 20,
  down: 20,
  rate_limit: 200,
  no_credit: 20,
};
const SHARED: FaultKind[] = ["rate_limit", "down", "no_credit"];

export interface ProviderRequest {
  access: Access;
  model: string;
  url: string;
  headers: Record<string, string>;
  body: Record<string, unknown>;
  /** Fields that Proctor would like to add. One that the server refuses by name is left out, with a warning. */
  optional?: Record<string, unknown>;
  isCount?: boolean;
}

export interface SendOptions {
  /** A limit on retries of every kind. Without it, rate limits and outages are waited out. */
  retries?: number;
  outageTimeout?: number;
  requestTimeout?: number;
  /** The agent's time limit, from which the default of `requestTimeout` comes. */
  timeLimit?: number;
  signal?: AbortSignal;
  /** Ends the retries, but lets a request in flight finish. */
  abandoned?: AbortSignal;
  waits?: Waits;
  /** Hears of each fault that is retried or given up on, with what the server had sent. */
  onFault?(fault: Fault, response?: RawResponse): unknown;
  /** Hears when the request is delayed, by a fault of its own or by its endpoint's pace. */
  onHold?(trouble?: Fault): void;
  warn?(text: string): void;
}

/** A reply, or a refusal that no retry would change. `body` is what was sent. */
export interface Sent {
  response: RawResponse;
  refusal?: Fault;
  body: Record<string, unknown>;
}

/** Maps are joined at every depth. Any other value replaces. */
export function merged(base: unknown, more: unknown): unknown {
  if (!isMap(base) || !isMap(more)) return more ?? base;
  return {
    ...base,
    ...Object.fromEntries(Object.entries(more).map(([key, value]) => [key, merged(base[key], value)])),
  };
}

const nameOf = ({ access, model }: ProviderRequest) => `${model} at ${new URL(access.baseUrl).host}`;

function describeOutage(request: ProviderRequest, { kind, reason }: Fault): string {
  const state =
    kind === "no_credit" ? "is out of credit" : kind === "down" ? "is not serving" : "limits its rate";
  return `The model ${nameOf(request)} ${state}: ${reason.replace(/\.?$/, ".")}`;
}

export const refusedError = ({ provider }: Access, { reason }: Fault): ProctorError =>
  new ProctorError("model_refused", `${provider} refused the request: ${reason}`);

/** Waits for the request's turn. It throws once the endpoint has answered nobody for too long. */
async function awaitTurn(
  endpoint: Endpoint,
  request: ProviderRequest,
  options: SendOptions,
  since: number,
  isRetry: boolean,
): Promise<void> {
  const { waits, abandoned, signal, outageTimeout } = options;
  const stop = new AbortController();
  const check = () => {
    const { trouble } = endpoint;
    const seconds = (performance.now() - Math.max(since, endpoint.answeredAt)) / 1000;
    const kind = trouble?.kind === "no_credit" || trouble?.kind === "rate_limit" ? trouble.kind : "outage";
    const patience = outageTimeout ?? PATIENCE[kind === "no_credit" ? kind : "outage"];
    const outage = trouble && describeOutage(request, trouble);
    if (outage && seconds >= patience) return stop.abort(new ProctorError("model_unavailable", outage));
    waits?.hold(request, outage && seconds >= NOTICE_AFTER[kind] ? { reason: outage, patience } : undefined);
  };
  const cancel = ({ target }: Event) => stop.abort((target as AbortSignal).reason);
  for (const each of [signal, abandoned]) each?.throwIfAborted();
  for (const each of [signal, abandoned]) each?.addEventListener("abort", cancel);
  if (endpoint.isBusy) {
    options.onHold?.(endpoint.trouble);
    check();
  }
  const checking = setInterval(check, 500);
  try {
    await endpoint.turn(stop.signal, { isRetry });
    if (!endpoint.trouble) waits?.release(request, { isAnswered: true });
  } finally {
    clearInterval(checking);
    for (const each of [signal, abandoned]) each?.removeEventListener("abort", cancel);
  }
}

function bodyFor({ body, optional = {} }: ProviderRequest, { unsupported }: Endpoint): Sent["body"] {
  const supported = Object.entries(optional).filter(([field]) => !unsupported.has(field));
  return merged(Object.fromEntries(supported), body) as Sent["body"];
}

/**
 * Sends a request until the provider gives a whole reply or refuses it. It throws `model_failed` when the request
 * keeps failing, and `model_unavailable` when the endpoint stays down or out of credit.
 */
export async function send(request: ProviderRequest, options: SendOptions = {}): Promise<Sent> {
  const { access, model, optional = {} } = request;
  const {
    signal,
    retries,
    timeLimit,
    requestTimeout = Math.min(Math.max(timeLimit || 1800, 15), 1800),
  } = options;
  const endpoint = Endpoint.of(access, request.isCount ? `${model} count` : model);
  const since = performance.now();
  const counted: Partial<Record<FaultKind, number>> = {};
  let [isAnswered, lastFaultAt] = [false, since];
  try {
    for (let tries = 1; ; tries++) {
      await awaitTurn(endpoint, request, options, since, tries > 1);
      const [body, sentAt] = [bodyFor(request, endpoint), performance.now()];
      const { response, fault: broken } = await post(access, {
        ...request,
        body,
        silence: requestTimeout,
        signal,
      });
      const fault = broken ?? classify(response as RawResponse, request);
      if (!fault) {
        isAnswered = true;
        endpoint.answered();
        for (const [field, reason] of endpoint.unsupported)
          if (field in optional)
            options.warn?.(`${nameOf(request)} does not take ${field}, so it was left out: ${reason}`);
        return { response: response as RawResponse, body };
      }
      const { kind, reason } = fault;
      const most = RETRIES[kind];
      if (most === undefined) {
        const named = Object.keys(optional).filter(
          (field) => field in body && !(field in request.body) && reason.includes(field),
        );
        if (!response) throw refusedError(access, fault);
        if (kind !== "bad_request" || named.length === 0) return { response, refusal: fault, body };
        for (const field of named) endpoint.unsupported.set(field, reason);
        continue;
      }
      const isShared = SHARED.includes(kind);
      if (isShared) endpoint.report(fault, sentAt);
      options.onHold?.(fault);
      await options.onFault?.(fault, response);
      if (!isShared || endpoint.answeredAt > lastFaultAt) counted[kind] = (counted[kind] ?? 0) + 1;
      lastFaultAt = performance.now();
      if (retries === undefined ? (counted[kind] ?? 0) > most : tries > retries) {
        if (kind === "no_credit") throw new ProctorError("model_unavailable", describeOutage(request, fault));
        throw new ProctorError(
          "model_failed",
          `${access.provider} did not answer in ${tries} ${tries === 1 ? "try" : "tries"}: ${reason}`,
        );
      }
      const waitMs = Math.min(
        fault.waitMs ?? backOffMs(counted[kind] ?? 1, { firstMs: 400, mostMs: 4000 }),
        120_000,
      );
      if (!isShared) await sleep(waitMs, undefined, { signal });
    }
  } finally {
    options.waits?.release(request, { isAnswered });
  }
}
