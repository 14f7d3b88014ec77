import { WORKSPACE } from "../task/task.js";
import type { Tree } from "../tree/tree.js";
import type { Builder, Image } from "./build-image.js";
import { guestStep } from "./dockerfile.js";
import { addLayer } from "./layer.js";

/** What the worktree held when the image was built. A submission is the difference from it. */
export const BASELINE = "/.proctor-baseline";

export interface WorktreePlan {
  /** Shell lines that run in the worktree at build time. */
  setup: string[];
  /** The agent's user, who owns the worktree. The default is the parent image's. */
  user?: string;
}

/** Adds the seed to an image as a worktree. Nothing private is in reach of this build. */
export async function worktreeImage(
  builder: Builder,
  parent: Image,
  { setup, user = parent.user || "0" }: WorktreePlan,
  { task, seed, timeout }: { task: string; seed: Tree; timeout: number },
): Promise<Image> {
  const layer = {
    ...{ repository: "proctor/task", title: `the image of ${task}`, timeout },
    ...{ folder: WORKSPACE, files: seed, user, workdir: WORKSPACE },
    applets: [["seal", WORKSPACE, user, BASELINE]],
  };
  const lines = setup.map((line) => guestStep("shell", line));
  return addLayer(builder, parent, layer, lines.length > 0 ? { lines, online: true } : undefined);
}
