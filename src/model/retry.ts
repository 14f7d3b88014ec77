import { setTimeout as sleep } from "node:timers/promises";
import { APICallError } from "@ai-sdk/provider";
import { backOffMs } from "../back-off.js";
import { messageOf, ProctorError } from "../errors.js";
import { type Access, withoutKey } from "./providers.js";

export const DEFAULT_RETRIES = 4;
const LONGEST_WAIT_MS = 120_000;
const TOO_LONG =
  /context.{0,20}(length|window|size)|prompt is too long|exceeds the maximum number of tokens/i;

/** The conversation no longer fits the model. That ends an agent's work, and is nobody's fault. */
export class ContextFull extends ProctorError {}

export const isTransient = (status: number): boolean => status === 408 || status === 429 || status >= 500;

/** Returns how long to wait before retry number `next`: what the provider's headers ask for, or else a back-off. */
export function backOff(next: number, headers: Record<string, string> = {}, now = Date.now()): number {
  const after = headers["retry-after"] ?? "";
  const asked = [
    Number.parseFloat(headers["retry-after-ms"] ?? ""),
    /^[\d.]+$/.test(after) ? 1000 * Number(after) : Date.parse(after) - now,
  ];
  const wait = asked.find(Number.isFinite) ?? backOffMs(next, { firstMs: 400 });
  return Math.min(Math.max(wait, 0), LONGEST_WAIT_MS);
}

/** Tries again after a 429, a 5xx, or a reply that broke off. No error that it throws has the key. */
export async function withRetries<T>(
  access: Access,
  { retries = DEFAULT_RETRIES, signal }: { retries?: number; signal?: AbortSignal },
  ask: () => Promise<T>,
): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await ask();
    } catch (error) {
      signal?.throwIfAborted();
      const { statusCode: status = 0, responseHeaders } = APICallError.isInstance(error) ? error : {};
      const said = withoutKey(messageOf(error), access).slice(0, 1000);
      if (status >= 300 && !isTransient(status))
        throw new (TOO_LONG.test(said) ? ContextFull : ProctorError)(
          "model_refused",
          `${access.provider} refused the request with ${status}: ${said}`,
        );
      if (tries > retries)
        throw new ProctorError(
          "model_failed",
          `${access.provider} did not answer in ${tries} tries: ${status >= 300 ? `${status} ` : ""}${said}`,
        );
      await sleep(backOff(tries, responseHeaders), undefined, { signal });
    }
  }
}
