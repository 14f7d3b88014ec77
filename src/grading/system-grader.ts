import type { BuiltTask } from "../session/built-task.js";
import { volumeFromImage } from "../image/filled-volume.js";
import {
  GRADER_LAYER,
  GRADER_SCRATCH,
  PROTECTED,
  SUBMISSION_USER,
  variablesOf,
} from "../image/grader-image.js";
import { ROOT, type Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { type Task, WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import type { Tree } from "../tree/tree.js";

// A grader of task.yaml, in a container that is made from a snapshot and not from the grader's image.

/** The grader's layer comes as a volume, so that nothing is built on what an agent left. */
export function onSnapshot({ graderImage }: BuiltTask, spec: SandboxSpec): SandboxSpec {
  const layer = { volume: volumeFromImage("layer", graderImage, GRADER_LAYER), path: GRADER_LAYER };
  const mounts = [...(spec.mounts ?? []), layer];
  return { ...spec, mounts, scratch: GRADER_SCRATCH, isSystem: true, env: variablesOf(graderImage) };
}

/** What undoes the changes that are not graded: each path as the seed has it, or gone. */
export function undoing({ seed }: Task, ignored: readonly string[]): Tree {
  const original = new Map(seed.map((entry) => [entry.path, entry]));
  return ignored.map((path) => original.get(path) ?? { type: "deleted", path });
}

/** Does to the worktree what the build of the grader's image did to its own. */
export async function handOverWorktree({ files }: Sandbox, signal?: AbortSignal): Promise<void> {
  const folder = packTree([{ type: "folder", path: "public", mode: 0o700 }]);
  await files.unpack(GRADER_SCRATCH, folder, { user: ROOT, signal });
  await files.unpack(WORKSPACE, packTree([]), { user: ROOT, signal });
  await files.asRoot(["own", WORKSPACE, SUBMISSION_USER], signal);
  await files.asRoot(["protect", WORKSPACE, PROTECTED], signal);
}
