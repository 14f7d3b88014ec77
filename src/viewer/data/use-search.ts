import { get } from "./api.js";
import { type Live, useLive } from "./use-live.js";

/** How long typing must pause before the server is asked. */
const PAUSE_MS = 250;

/** The ids of a run's rollouts whose transcripts have a query's words. It searches again when `phase` changes. */
export function useSearch(run: string, query: string, phase: unknown): Live<ReadonlySet<string>> {
  const q = query.trim().slice(0, 500);
  const search = async ({ signal }: { signal: AbortSignal }) => {
    if (!q) return new Set<string>();
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    return new Set((await get<{ rollouts: string[] }>(["runs", run, "search"], { q }, signal)).rollouts);
  };
  return useLive<ReadonlySet<string>>(`search ${run} ${q}`, search, () => false, phase);
}
