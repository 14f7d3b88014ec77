import { setImmediate as breathe } from "node:timers/promises";
import type { Store } from "../store/store.js";
import type { Said } from "../store/trajectory.js";

/** How many rollouts' events are read at once. */
const BATCH = 100;

/** The ids of a run's rollouts whose transcripts have every word of a query, in any case. */
export async function searchTranscripts(
  { backlog, trace }: Store,
  run: string,
  query: string,
  signal?: AbortSignal,
): Promise<string[]> {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  const found: string[] = [];
  for await (const page of backlog.briefs(run))
    for (let start = 0; start < page.length; start += BATCH, await breathe()) {
      signal?.throwIfAborted();
      const missing = new Map(page.slice(start, start + BATCH).map(({ id }) => [id, words]));
      for (const { subject, data } of await trace.ofType([...missing.keys()], "agent.step")) {
        const { text, reasoning, toolCalls = [] } = data as Partial<Said>;
        const said = [text, reasoning, ...toolCalls.flatMap((call) => [call.name, call.arguments])]
          .join("\n")
          .toLowerCase();
        missing.set(subject, missing.get(subject)?.filter((word) => !said.includes(word)) ?? []);
      }
      for (const [id, left] of missing) if (left.length === 0) found.push(id);
    }
  return found;
}
