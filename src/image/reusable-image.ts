import { SOLUTION, WORKSPACE } from "../task/task.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { guestStep } from "./dockerfile.js";
import { GRADER_SCRATCH } from "./grader-image.js";
import { guestFiles } from "./guest-volume.js";

const SHARED = [WORKSPACE, "/tmp", "/var/tmp", "/run", "/home"];

/** All that a reused container can write, besides /dev/shm and /dev/mqueue. */
export const WRITABLE = { agent: [...SHARED, SOLUTION], grader: [...SHARED, "/root", GRADER_SCRATCH] };

/** An image with a copy of those folders, from which each reset fills them. */
export async function reusableImage(
  builder: Builder,
  parent: Image,
  role: keyof typeof WRITABLE,
): Promise<Image> {
  return buildImage(builder, {
    repository: "proctor/reusable",
    title: `the ${role}'s image for reuse`,
    dockerfile: [
      `FROM ${parent.name}`,
      "USER 0:0",
      guestStep("keep", ...WRITABLE[role]),
      `USER ${parent.user || "0"}`,
    ].join("\n"),
    context: [(await guestFiles(builder, parent)).binary],
    parents: [parent],
    online: false,
    timeout: 1800,
  });
}
