import { z } from "zod";
import type { Usage } from "../store/usage.js";
import { type Access, withoutProvider } from "./providers.js";

const dollars = z.number().min(0);
export const Prices = z
  .record(
    z.string(),
    z.strictObject({
      input: dollars,
      output: dollars,
      cached: dollars.optional(),
      cacheWrite: dollars.optional(),
    }),
  )
  .describe("Dollars for a million tokens, by model. They override the built-in table.");
export type Prices = z.output<typeof Prices>;

/** The price of one request in dollars, or nothing if it is not known. A server of one's own has no listed price. */
export async function costOf(
  { input, output, cached, cacheWrite = 0 }: Usage,
  { provider, baseUrl }: Pick<Access, "provider" | "baseUrl">,
  model: string,
  prices: Prices = {},
): Promise<number | undefined> {
  const [, own] = Object.entries(prices).find(([name]) => withoutProvider(name) === model) ?? [];
  if (own) {
    const rest = Math.max(input - cached - cacheWrite, 0);
    const written = cacheWrite * (own.cacheWrite ?? own.input);
    return (rest * own.input + cached * (own.cached ?? own.input) + written + output * own.output) / 1e6;
  }
  const { calcPrice, findProvider } = await import("@pydantic/genai-prices");
  const usage = {
    input_tokens: input,
    output_tokens: output,
    cache_read_tokens: cached,
    cache_write_tokens: cacheWrite,
  };
  const priceAt = (options: Parameters<typeof calcPrice>[2]) => {
    try {
      return calcPrice(usage, model, options)?.total_price;
    } catch {
      // It refuses counts that do not add up, which some servers send.
      return undefined;
    }
  };
  if (!provider.startsWith("openai")) return priceAt({ providerId: provider });
  const host = findProvider({ providerApiUrl: baseUrl });
  if (host) return priceAt({ providerId: host.id });
  return /^(gpt-(?!oss)|o\d)/.test(model) ? priceAt({ providerId: "openai" }) : undefined;
}
