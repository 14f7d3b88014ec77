import { missingTokens } from "../model/tokens.js";
import type { Trajectory } from "../store/trajectory.js";
import { outcomeOf } from "./outcome.js";
import type { Entry } from "./run-export.js";

/** Tokens that a model saw or sampled, in order. The three lists are equally long. */
export interface Sequence {
  tokenIds: number[];
  /** 1 for a token that the model sampled, and 0 for one that it was given. */
  lossMask: number[];
  /** Of each sampled token, and 0 for the others. It is null if the server gave none for some reply. */
  logprobs: number[] | null;
  model?: string;
}

/** A program may hold several conversations at once. Each reply is tried against this many of the latest. */
const OPEN_SEQUENCES = 64;

const isPrefix = (start: readonly number[], whole: readonly number[]) =>
  start.length <= whole.length && start.every((id, index) => id === whole[index]);

/**
 * Joins an agent's replies into sequences. A reply continues a sequence only if its prompt begins with every token of
 * it, so each sampled token follows exactly what the model saw. `missing` has a reason for each reply that is left out.
 */
export function sequencesOf({ steps }: Pick<Trajectory, "steps">): {
  sequences: Sequence[];
  missing: string[];
} {
  const sequences: Sequence[] = [];
  const missing: string[] = [];
  for (const step of steps) {
    if (step.role !== "assistant") continue;
    const { promptTokenIds: prompt, tokenIds: sampled, logprobs, model } = step;
    const reason = missingTokens(step);
    if (reason || !prompt || !sampled) {
      missing.push(String(reason));
      continue;
    }
    const earlier = sequences
      .slice(-OPEN_SEQUENCES)
      .findLast((each) => each.model === model && isPrefix(each.tokenIds, prompt));
    const sequence = earlier ?? { tokenIds: [], lossMask: [], logprobs: [], model };
    if (!earlier) sequences.push(sequence);
    const given = new Array<number>(prompt.length - sequence.tokenIds.length).fill(0);
    sequence.tokenIds = prompt.concat(sampled);
    sequence.lossMask = sequence.lossMask.concat(
      given,
      sampled.map(() => 1),
    );
    sequence.logprobs =
      (logprobs &&
        sequence.logprobs?.concat(
          given,
          logprobs.map(({ logprob }) => logprob),
        )) ??
      null;
  }
  return { sequences, missing };
}

/** The lines of the `tokens` format for one rollout. Each reason for leaving out a reply is counted in `omitted`. */
export function sequenceRecords(
  entry: Entry,
  trajectory: Trajectory,
  omitted: Map<string, number>,
): object[] {
  const { sequences, missing } = sequencesOf(trajectory);
  for (const reason of missing) omitted.set(reason, (omitted.get(reason) ?? 0) + 1);
  const { id, run, task, group, variant, reward, advantage, stopped, model } = outcomeOf(entry);
  return sequences.map((sequence, index) => ({
    ...{ id, sequence: index, sequences: sequences.length, ...sequence, reward, advantage, group },
    ...{ model: model ?? sequence.model, run, task, variant, stopped, missingReplies: missing.length },
  }));
}
