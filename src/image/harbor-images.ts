import { posix } from "node:path";
import type { Harbor, Startup, Verifier } from "../formats/harbor/parts.js";
import { PRIVATE, type Task } from "../task/task.js";
import { placedUnder, subtree } from "../tree/tree.js";
import { type AgentLayer, withAgentLayer } from "./agent-layer.js";
import type { Builder, Image } from "./build-image.js";
import { environmentImage, extraImage } from "./environment-image.js";
import { FilledVolume } from "./filled-volume.js";

/** Where a verifier's container finds the tests, of which /tests is a copy that it may write in. */
export const PRIVATE_TESTS = `${PRIVATE}/tests`;

/** What one step is graded with. */
export interface BuiltVerifier {
  /** Only a separate verifier has one. */
  image?: Image;
  /** With this step's tests, and no later one's. */
  volume: FilledVolume;
}

function startingAs(image: Image, { user = image.user, workdir = image.workdir }: Startup): Image {
  return { ...image, user, workdir };
}

function testsVolume(task: Task, { tests }: Verifier): FilledVolume {
  const files = tests
    .flatMap((folder) => subtree(task.private, folder))
    .map((entry) => (entry.path === "test.sh" ? { ...entry, mode: 0o755 } : entry));
  const folder = posix.basename(PRIVATE);
  return new FilledVolume("private", [
    { type: "folder", path: folder, mode: 0o700 },
    ...placedUnder(`${folder}/tests`, files),
  ]);
}

/** A Harbor task's images are as its author wrote them: it has no seed to add, and no grader's layer. */
export async function harborImages(
  builder: Builder,
  task: Task,
  harbor: Harbor,
  layer?: AgentLayer,
): Promise<{ agentImage: Image; verifiers: BuiltVerifier[] }> {
  const bare = await environmentImage(builder, task);
  const verifiers: BuiltVerifier[] = [];
  for (const { verifier } of harbor.steps) {
    const { separate } = verifier;
    const own =
      (separate?.image ?? separate?.build) &&
      (await extraImage(builder, task, separate?.image, separate?.build ?? ""));
    verifiers.push({
      image: separate && startingAs(own || bare, separate),
      volume: testsVolume(task, verifier),
    });
  }
  return {
    agentImage: startingAs(layer ? await withAgentLayer(builder, bare, layer) : bare, harbor),
    verifiers,
  };
}
