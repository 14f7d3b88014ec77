import { type Task, WORKSPACE } from "../task/task.js";
import { fileOf, placedUnder, type Tree } from "../task/tree.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { guestStep } from "./dockerfile.js";
import { GUEST_PROGRAMS, guestFiles } from "./guest-volume.js";

/** Runs submitted code. It is not the agent's user, who may own libraries that the grader imports. */
export const SUBMISSION_USER = "60001:60001";
/** Only the grader can enter it. */
export const GRADER_FOLDER = "/proctor/grader";

/** An image's PATH, with `proctor-run` on it. */
export function graderPath(image: Image): string {
  const path = image.env.find((entry) => entry.startsWith("PATH="))?.slice(5);
  return [GUEST_PROGRAMS, path].filter(Boolean).join(":");
}

/** The agent's image and one layer more, in which the worktree belongs to the submission's user. */
export async function graderImage(builder: Builder, task: Task, agent: Image): Promise<Image> {
  const layer: Tree = [
    // Read by `proctor-run`: images/guest/submitted.go.
    fileOf("submitted.json", JSON.stringify({ user: SUBMISSION_USER, env: agent.env })),
    { type: "folder", path: "grader", mode: 0o700 },
    { type: "folder", path: "grader/public", mode: 0o700 },
  ];
  return buildImage(builder, {
    repository: "proctor/grader",
    title: `the grader's layer of ${task.name}`,
    dockerfile: [
      `FROM ${agent.name}`,
      "USER 0:0",
      "COPY layer /proctor",
      guestStep("own", WORKSPACE, SUBMISSION_USER),
    ].join("\n"),
    context: [(await guestFiles(builder)).binary, ...placedUnder("layer", layer)],
    parents: [agent],
    online: false,
    timeout: task.config.environment.build_timeout,
  });
}
