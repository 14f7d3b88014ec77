import { codeOf, messageOf, ProctorError } from "../errors.js";
import { BASELINE } from "../image/agent-image.js";
import { formatTreeLimits, LIMITS } from "../limits.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import type { Snapshot } from "../sandbox/snapshot.js";
import { type Task, WORKSPACE } from "../task/task.js";
import { readArchive } from "../tree/read-archive.js";
import { LEFT_OUT, scanFolder } from "../tree/scan-folder.js";
import {
  contentOf,
  type Entry,
  identityOf,
  sorted,
  type Tree,
  withLinksContained,
  withPlainModes,
} from "../tree/tree.js";
import type { Collected } from "./captures/artifacts.js";

/** What is running beside a grader. */
export interface Neighbours {
  hosts: Record<string, string>;
  /** Lets the grader's sandbox reach them. */
  admit(grader: Sandbox): Promise<void>;
  /** Why one of them is gone, if one is. */
  failure(): ProctorError | undefined;
}

export interface Submission {
  /** How the worktree differs from the seed. For a Harbor task, its artifacts. */
  changes: Tree;
  answer?: string;
  /** All of the agent's files, for a task that is graded on them. */
  system?: Snapshot;
  collected?: Collected;
  /** Which of a Harbor task's steps it is for. */
  step?: number;
  neighbours?: Neighbours;
}

export const UNCHANGED_SEED: Submission = { changes: [] };

function tooLarge(cause?: unknown): ProctorError {
  const message = `The submission's changes are over the limit of ${formatTreeLimits(LIMITS.submission)}.`;
  return new ProctorError("too_large", message, { blame: "agent", cause });
}

/** What a sandbox's worktree holds now. End its processes first, or files may change meanwhile. */
export async function snapshot(sandbox: Sandbox, signal?: AbortSignal): Promise<Tree> {
  const limits = LIMITS.submission;
  const options = { baseline: BASELINE, skip: LEFT_OUT, limits, user: ROOT, signal };
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      return await readArchive(sandbox.files.pack(WORKSPACE, options), limits);
    } catch (cause) {
      signal?.throwIfAborted();
      if (!(cause instanceof ProctorError) || cause.blame === "infrastructure") throw cause;
      if (codeOf(cause) === "too_large") throw tooLarge(cause);
      if (codeOf(cause) === "conflict" && triesLeft > 0) continue;
      throw new ProctorError("bad_submission", `The worktree could not be read: ${messageOf(cause)}`, {
        cause,
      });
    }
  }
}

/** How a folder on this machine differs from a task's seed. */
export async function folderChanges(task: Task, folder: string): Promise<Tree> {
  const found = withPlainModes(await scanFolder(folder, LIMITS.taskFolder));
  const seed = new Set(task.seed.map(identityOf));
  const isSeeds = (entry: Entry) =>
    seed.has(identityOf(withLinksContained([entry], WORKSPACE).tree[0] ?? entry));
  const present = new Set(found.map(({ path }) => path));
  const changes: Entry[] = [
    ...found.filter((entry) => !isSeeds(entry)),
    ...task.seed.flatMap(({ path }): Entry[] => (present.has(path) ? [] : [{ type: "deleted", path }])),
  ];
  const bytes = changes.reduce((sum, entry) => sum + (entry.type === "file" ? entry.size : 0), 0);
  if (changes.length > LIMITS.submission.files || bytes > LIMITS.submission.bytes) throw tooLarge();

  const held: Entry[] = [];
  for (const entry of changes)
    held.push(entry.type === "file" ? { ...entry, source: await contentOf(entry) } : entry);
  return sorted(held);
}
