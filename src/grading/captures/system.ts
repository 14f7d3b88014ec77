import { Snapshot } from "../../sandbox/snapshot.js";
import type { Captured } from "../submission.js";
import { type ArtifactsPlan, collectArtifacts } from "./artifacts.js";
import type { CaptureSource } from "./source.js";
import { captureWorktree } from "./worktree.js";

/**
 * Captures a snapshot of all the agent's files. The snapshot is too large to store, so the attempt keeps the
 * artifacts if the plan has them, and otherwise the changes to the worktree.
 */
export async function captureSystem(
  { artifacts }: { artifacts?: ArtifactsPlan },
  source: CaptureSource,
): Promise<Captured> {
  const { host, sandbox, storage, isLastUse, signal } = source;
  const kept = await (artifacts
    ? collectArtifacts(artifacts, source, { areGraded: false })
    : captureWorktree({}, source));
  if (source.isGradedRunning) return kept;
  return { ...kept, system: await Snapshot.take(host, sandbox, storage, { isLast: isLastUse, signal }) };
}
