import { codeOf, messageOf, ProctorError } from "../../errors.js";
import { BASELINE } from "../../image/agent-image.js";
import { LIMITS } from "../../limits.js";
import { ROOT, type Sandbox } from "../../sandbox/sandbox.js";
import { WORKSPACE } from "../../task/task.js";
import { readArchive } from "../../tree/read-archive.js";
import { LEFT_OUT } from "../../tree/scan-folder.js";
import type { Tree } from "../../tree/tree.js";
import { type Captured, submissionTooLarge } from "../submission.js";
import type { CaptureSource } from "./source.js";

/** Returns how a sandbox's worktree differs from the seed. End its processes first, or files may change meanwhile. */
export async function worktreeDiff(sandbox: Sandbox, signal?: AbortSignal): Promise<Tree> {
  const limits = LIMITS.submission;
  const options = { baseline: BASELINE, skip: LEFT_OUT, limits, user: ROOT, signal };
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      return await readArchive(sandbox.files.pack(WORKSPACE, options), limits);
    } catch (cause) {
      signal?.throwIfAborted();
      if (!(cause instanceof ProctorError) || cause.blame === "infrastructure" || sandbox.failure)
        throw cause;
      if (codeOf(cause) === "too_large") throw submissionTooLarge(cause);
      if (codeOf(cause) === "conflict" && triesLeft > 0) continue;
      throw new ProctorError("bad_submission", `The worktree could not be read: ${messageOf(cause)}`, {
        cause,
      });
    }
  }
}

/** Captures the changes to the worktree, and nothing else of the sandbox. */
export async function captureWorktree(
  _: object,
  { sandbox, endAgent, signal }: CaptureSource,
): Promise<Captured> {
  await endAgent();
  return { changes: await worktreeDiff(sandbox, signal) };
}
