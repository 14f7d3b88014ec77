import { WORKSPACE } from "../task/task.js";
import { placedUnder, type Tree } from "../tree/tree.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { guestStep } from "./dockerfile.js";
import { guestFiles } from "./guest-volume.js";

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
  return buildImage(builder, {
    repository: "proctor/task",
    title: `the image of ${task}`,
    dockerfile: [
      `FROM ${parent.name}`,
      "USER 0:0",
      `COPY seed ${WORKSPACE}`,
      `WORKDIR ${WORKSPACE}`,
      ...setup.map((line) => guestStep("shell", line)),
      guestStep("seal", WORKSPACE, user, BASELINE),
      `USER ${user}`,
    ].join("\n"),
    context: [
      (await guestFiles(builder)).binary,
      { type: "folder", path: "seed", mode: 0o755 },
      ...placedUnder("seed", seed),
    ],
    parents: [parent],
    online: setup.length > 0,
    timeout,
  });
}
