import { ProctorError } from "../errors.js";
import { formatTreeLimits, LIMITS } from "../limits.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Snapshot } from "../sandbox/snapshot.js";
import type { GradingMode } from "../store/records.js";
import type { Tree } from "../tree/tree.js";

/** What keeps running during a grading: the task's services, and the agent's sandbox if the grading is live. */
export interface Neighbours {
  hosts: Record<string, string>;
  /** Whether the agent's sandbox is among them, with its processes running. */
  live: boolean;
  /** Lets the grader's sandbox reach them. */
  admit(grader: Sandbox): Promise<void>;
  /** Returns the reason if one of them has died. */
  failure(): ProctorError | undefined;
}

/** The artifacts that were found in a task's containers. */
export interface CollectedArtifacts {
  /** Each tree has one entry at its top: the last part of `source`. */
  found: { source: string; destination: string; tree: Tree }[];
  /** Notes for the task's author on hooks that failed and on what was left out. */
  notes: string[];
}

/** How the grader of a whole system is run. */
export interface SystemGrading {
  mode: GradingMode;
  /** For `sealed`: whether the agent's Python modules stay in its sandbox when the tests import them. */
  usesStandIns?: boolean;
  /** Why the grading is not fully sealed, unless the task chose that. */
  unsealed?: string;
}

/** The agent's own sandbox, for a grader that runs in it or beside it. */
export interface RunningSystem {
  sandbox: Sandbox;
  /** Whether the sandbox is used again afterwards. */
  lasts: boolean;
  /** Whether the task has a later step, which may need what these tests install. */
  hasNextStep?: boolean;
}

/** What a capture takes from the agent. */
export interface Captured {
  /** The files that the attempt stores: how the worktree differs from the seed, or the artifacts. */
  changes: Tree;
  /** Paths that were not captured: ignored output that did not fit, and `.git` if git could not read it. */
  leftOut?: string[];
  /** All of the agent's files. Whoever grades the submission disposes of it. */
  system?: Snapshot;
  /** In place of a snapshot. */
  running?: RunningSystem;
  /** It is present with either of those two. */
  grading?: SystemGrading;
  collected?: CollectedArtifacts;
}

/** Everything that a grader is given. */
export interface Submission extends Captured {
  answer?: string;
  neighbours?: Neighbours;
}

export function submissionTooLarge(cause?: unknown): ProctorError {
  const message = `The submission's changes are over the limit of ${formatTreeLimits(LIMITS.submission)}.`;
  return new ProctorError("too_large", message, { blame: "agent", cause });
}
