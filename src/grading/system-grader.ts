import { volumeFromImage } from "../image/filled-volume.js";
import { GRADER_LAYER, GRADER_SCRATCH, PROTECTED, SUBMISSION_USER } from "../image/grader-image.js";
import { variablesOf } from "../image/variables.js";
import { ROOT, type Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import type { Tree } from "../tree/tree.js";

// These functions let a worktree's grader run on a snapshot of the agent's system instead of on its own image.

/** Mounts the layer of the grader's image as a volume, so that nothing has to be built on what an agent left. */
export function onSnapshot(spec: SandboxSpec): SandboxSpec {
  const layer = { volume: volumeFromImage("layer", spec.image, GRADER_LAYER), path: GRADER_LAYER };
  const mounts = [...(spec.mounts ?? []), layer];
  return { ...spec, mounts, scratch: GRADER_SCRATCH, isSystem: true, env: variablesOf(spec.image) };
}

/** Returns the entries that undo the changes which are not graded, by restoring or deleting each path. */
export function undoing(seed: Tree, ignored: readonly string[]): Tree {
  const original = new Map(seed.map((entry) => [entry.path, entry]));
  return ignored.map((path) => original.get(path) ?? { type: "deleted", path });
}

/** Makes the folders that the grader's image has where a snapshot has an empty scratch folder. */
export function prepareScratch({ files }: Sandbox, signal?: AbortSignal): Promise<void> {
  return files.unpack(GRADER_SCRATCH, packTree([{ type: "folder", path: "public", mode: 0o700 }]), {
    user: ROOT,
    signal,
  });
}

/** Gives the worktree to the submission's user and protects files, as the build of the grader's image does. */
export async function handOverWorktree(sandbox: Sandbox, signal?: AbortSignal): Promise<void> {
  const { files } = sandbox;
  await prepareScratch(sandbox, signal);
  await files.unpack(WORKSPACE, packTree([]), { user: ROOT, signal });
  await files.asRoot(["own", WORKSPACE, SUBMISSION_USER], signal);
  await files.asRoot(["protect", WORKSPACE, PROTECTED], signal);
}
