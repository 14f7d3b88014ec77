import type { RunState } from "../../dispatch/run-state.js";
import type { Page } from "../../store/attempts.js";
import type { Rollout } from "../../store/records.js";
import { get, LARGEST_PAGE } from "./api.js";
import { isOpen, type Outcome, outcomeOf } from "./outcome.js";
import type { Reading } from "./use-live.js";

/** As much of a rollout as its run's page needs. Graders' logs are dropped as they arrive. */
export interface Row extends Pick<Rollout, "id" | "task" | "taskId" | "status" | "score" | "seconds"> {
  outcome: Outcome;
  /** Its variant as JSON, or nothing. */
  variant: string;
  tokens?: number;
  code?: string;
  /** The start of its error or its feedback. */
  note: string;
}

export interface RunData {
  state: RunState;
  pages: Page<Row>[];
}

const NOTE_LENGTH = 300;

export const variantKey = ({ variant }: Pick<Rollout, "variant">): string =>
  variant ? JSON.stringify(variant) : "";

function rowOf(rollout: Rollout): Row {
  const { id, task, taskId, status, score, seconds, usage, error, feedback, stopped } = rollout;
  // The message of a rejection only points to the feedback.
  const why = error?.code === "rejected" ? feedback : (error?.message ?? feedback);
  const note = [stopped && `Stopped: ${stopped.replace("_", " ")}.`, why].filter(Boolean).join(" ");
  return {
    ...{ id, task, taskId, status, score, seconds },
    outcome: outcomeOf(rollout),
    variant: variantKey(rollout),
    tokens: usage && usage.input + usage.output,
    code: error?.code,
    note: note.slice(0, NOTE_LENGTH),
  };
}

const countOpen = (pages: Page<Row>[]) =>
  pages.reduce((sum, { items }) => sum + items.filter(isOpen).length, 0);

/** A result is never replaced, so after the first reading only the pages that are being played are read again. */
export async function readRun(id: string, { signal, previous, show }: Reading<RunData>): Promise<RunData> {
  const state = await get<RunState>(["runs", id], {}, signal);
  // Resuming puts cancelled rollouts back in the queue.
  const wasResumed = previous?.state.finishedAt && previous.state.finishedAt !== state.finishedAt;
  const pages = previous && !wasResumed ? [...previous.pages] : [];
  const readPage = async (index: number) => {
    const query = { limit: LARGEST_PAGE, cursor: pages[index - 1]?.next };
    const { items, next } = await get<Page<Rollout>>(["runs", id, "rollouts"], query, signal);
    pages[index] = { items: items.map(rowOf), next };
  };

  for (const [index, { items }] of pages.entries()) {
    if (!items.some(isOpen)) continue;
    await readPage(index);
    const reachesQueue = pages[index]?.items.at(-1)?.status === "queued";
    if (reachesQueue && countOpen(pages) <= state.summary.unfinished) break;
  }
  while (pages.length === 0 || pages.at(-1)?.next) {
    show({ state, pages: [...pages] });
    await readPage(pages.length);
  }
  return { state, pages };
}
