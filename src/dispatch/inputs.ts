import { z } from "zod";
import { ProctorError } from "../errors.js";
import type { PendingCall } from "../store/records.js";
import { errorResult, resultOf, type ToolCall, textOf } from "../tools/tool.js";

export const Supplied = z
  .array(
    z.strictObject({
      id: z.string().describe("Of the pending call."),
      result: z.unknown().describe("Text, data or an MCP result."),
      isError: z.boolean().optional(),
    }),
  )
  .min(1);
export type Supplied = z.output<typeof Supplied>;

/** The calls of one rollout that wait for a result from outside. */
export class Inputs {
  readonly #waiting = new Set<PendingCall & { resolve(result: unknown): void }>();

  constructor(private readonly onChange: (pending: PendingCall[]) => Promise<void>) {}

  readonly wait = (call: ToolCall, reason: string): Promise<unknown> =>
    new Promise((resolve) => {
      this.#waiting.add({ ...call, id: call.id ?? "", reason, resolve });
      void this.#changed();
    });

  /** Takes all of the results, or none. */
  async supply(results: Supplied): Promise<void> {
    const left = [...this.#waiting];
    const pairs = results.map((given) => {
      const index = left.findIndex(({ id }) => id === given.id);
      if (index < 0) throw new ProctorError("conflict", `No call ${given.id} is waiting for a result.`);
      return { given, call: left.splice(index, 1)[0] as (typeof left)[number] };
    });
    for (const { call } of pairs) this.#waiting.delete(call);
    await this.#changed();
    for (const { given, call } of pairs)
      call.resolve(given.isError ? errorResult(textOf(resultOf(given.result))) : given.result);
  }

  #changed(): Promise<void> {
    return this.onChange([...this.#waiting].map(({ resolve: _, ...call }) => call));
  }
}
