import type { Entry } from "./run-export.js";

/**
 * What training data says of a rollout's result. The grader's log and metadata, and the words of an error, can all
 * quote private files, so the fields are picked one by one.
 */
export function outcomeOf(entry: Entry) {
  const { run, id, task, taskId, group, variant, status, direction, score, reward, advantage, error } = entry;
  return {
    ...{ run, id, task, taskId, group, variant, status, direction, score, reward, advantage },
    model: entry.model,
    agent: entry.settings,
    subscores: entry.subscores?.map(({ name, value, weight }) => ({ name, value, weight })),
    error: error && { code: error.code, blame: error.blame },
    stopped: entry.stopped,
    isolation: entry.isolation,
    mode: entry.mode,
    usage: entry.usage,
  };
}

export type Outcome = ReturnType<typeof outcomeOf>;
