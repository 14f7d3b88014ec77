import { z } from "zod";
import { codeOf, messageOf, ProctorError } from "../../errors.js";
import { BASELINE } from "../../image/agent-image.js";
import { LIMITS, MiB } from "../../limits.js";
import { ROOT, type Sandbox } from "../../sandbox/sandbox.js";
import { WORKSPACE } from "../../task/task.js";
import { readArchive } from "../../tree/read-archive.js";
import { GIT_FOLDER, LEFT_OUT } from "../../tree/scan-folder.js";
import { contentOf, findFile, sorted } from "../../tree/tree.js";
import { captureHistory } from "../git-history.js";
import { type Captured, submissionTooLarge } from "../submission.js";
import type { CaptureSource } from "./source.js";

/** The entry in which the guest lists the ignored paths that did not fit. No file of a worktree can have this path. */
const REPORT = `${GIT_FOLDER}/left-out.json`;

/** Reads the changes. Only those that are over the limit pay for a second pass, which tells ignored output apart. */
async function readChanges(sandbox: Sandbox, signal?: AbortSignal): Promise<Captured> {
  const { submission: limits, ignoredOutput } = LIMITS;
  const options = { baseline: BASELINE, skip: LEFT_OUT, limits, user: ROOT, signal };
  try {
    return { changes: await readArchive(sandbox.files.pack(WORKSPACE, options), limits, { times: "all" }) };
  } catch (error) {
    if (codeOf(error) !== "too_large" || sandbox.failure) throw error;
  }
  const archive = sandbox.files.pack(WORKSPACE, {
    ...options,
    allowance: { ...ignoredOutput, report: REPORT },
  });
  const total = {
    files: limits.files + ignoredOutput.files + 1,
    bytes: limits.bytes + ignoredOutput.bytes + MiB,
  };
  const found = await readArchive(archive, total, { times: "all" });
  const report = findFile(found, REPORT);
  const leftOut = report && z.array(z.string()).parse(JSON.parse(String(await contentOf(report))));
  return { changes: found.filter((entry) => entry !== report), leftOut };
}

/** Returns how a sandbox's worktree differs from the seed. End its processes first, or files may change meanwhile. */
export async function worktreeDiff(sandbox: Sandbox, signal?: AbortSignal): Promise<Captured> {
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      return await readChanges(sandbox, signal);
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

/** Captures the changes to the worktree, with the agent's commits if `history` is set, and nothing else of the sandbox. */
export async function captureWorktree(
  { history }: { history?: boolean },
  { sandbox, endAgent, signal }: CaptureSource,
): Promise<Captured> {
  await endAgent();
  const captured = await worktreeDiff(sandbox, signal);
  if (!history) return captured;
  const commits = await captureHistory(sandbox, signal);
  if (!commits) return { ...captured, leftOut: [GIT_FOLDER, ...(captured.leftOut ?? [])] };
  return { ...captured, changes: sorted([...captured.changes, ...commits]) };
}
