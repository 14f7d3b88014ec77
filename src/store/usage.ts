import { z } from "zod";

export const Usage = z.object({
  input: z.number(),
  output: z.number(),
  cached: z.number().describe("The part of the input that was read from the provider's cache."),
  cacheWrite: z.number().optional().describe("The part of the input that was written to that cache."),
  cost: z.number().optional().describe("In dollars, for the requests whose price is known."),
  estimated: z
    .boolean()
    .optional()
    .describe("The provider gave no counts, so four characters count as a token."),
});
export type Usage = z.output<typeof Usage>;

export const NO_USAGE: Usage = { input: 0, output: 0, cached: 0 };

export function added(a: Usage, b: Usage = NO_USAGE): Usage {
  const both = (field: "cacheWrite" | "cost") =>
    (a[field] ?? b[field]) !== undefined && { [field]: (a[field] ?? 0) + (b[field] ?? 0) };
  return {
    input: a.input + b.input,
    output: a.output + b.output,
    cached: a.cached + b.cached,
    ...both("cacheWrite"),
    ...both("cost"),
    ...((a.estimated || b.estimated) && { estimated: true }),
  };
}

export const tokensIn = ({ input, output }: Usage = NO_USAGE): number => input + output;

/** Estimates usage from text lengths when a provider reports none, so that a budget still runs out. */
export const estimated = (sent: number, received: number): Usage => ({
  input: Math.ceil(sent / 4),
  output: Math.ceil(received / 4),
  cached: 0,
  estimated: true,
});
