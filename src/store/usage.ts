import { z } from "zod";

export const Usage = z.object({
  input: z.number(),
  output: z.number(),
  cached: z.number().describe("Of the input."),
});
export type Usage = z.output<typeof Usage>;

export const NO_USAGE: Usage = { input: 0, output: 0, cached: 0 };
export const added = (a: Usage, b: Usage = NO_USAGE): Usage => ({
  input: a.input + b.input,
  output: a.output + b.output,
  cached: a.cached + b.cached,
});
