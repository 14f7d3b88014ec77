import { isServerGraded, outgrowsWorktree, type Task } from "../task/task.js";
import { agentImage } from "../image/agent-image.js";
import type { AgentLayer } from "../image/agent-layer.js";
import { resolveImage } from "../image/base-image.js";
import type { Builder, Image } from "../image/build-image.js";
import { extraImage } from "../image/environment-image.js";
import type { FilledVolume } from "../image/filled-volume.js";
import { graderImage } from "../image/grader-image.js";
import { type BuiltVerifier, harborImages } from "../image/harbor-images.js";
import { NO_PRIVATE_FILES, privateVolume } from "../image/private-volume.js";
import { reusableImage } from "../image/reusable-image.js";

/** A task with all that its sandboxes start from. */
export interface BuiltTask {
  task: Task;
  agentImage: Image;
  graderImage: Image;
  privateVolume: FilledVolume;
  serviceImages: Record<string, Image>;
  /** For a Harbor task: one for each step, in place of the grader's image and the private volume. */
  verifiers: BuiltVerifier[];
  /** Whether the images are for containers that are reused. */
  reuse: boolean;
}

export interface BuildOptions {
  /** In place of the task's `environment.reuse`. */
  reuse?: boolean;
  layer?: AgentLayer;
}

async function ownImages(
  builder: Builder,
  task: Task,
  layer: AgentLayer | undefined,
): Promise<Omit<BuiltTask, "task" | "serviceImages" | "reuse">> {
  if (task.harbor) {
    const built = await harborImages(builder, task, task.harbor, layer);
    return { ...built, graderImage: built.agentImage, privateVolume: NO_PRIVATE_FILES };
  }
  const volume = privateVolume(task);
  const [agent] = await Promise.all([
    agentImage(builder, task, layer),
    isServerGraded(task.grader) || volume.ensure(builder.engine),
  ]);
  return {
    agentImage: agent,
    graderImage: await graderImage(builder, task, agent),
    privateVolume: volume,
    verifiers: [],
  };
}

/** Builds whatever of a task is not built yet, once however many ask. */
export async function buildTask(
  { engine, log }: Builder,
  task: Task,
  options: BuildOptions = {},
): Promise<BuiltTask> {
  const builder = { engine, log, aliases: task.aliases };
  const { environment } = task.config;
  const { layer } = options;
  // A container with a read-only root has no system to snapshot, and cannot learn its services' names.
  const reuse = (options.reuse ?? environment.reuse) && !outgrowsWorktree(task.config);
  const services = Object.entries(environment.services).map(
    async ([name, { image }]) => [name, await extraImage(builder, task, image, `services/${name}`)] as const,
  );
  const [own, serviceImages] = await Promise.all([
    ownImages(builder, task, layer),
    Promise.all(services),
    ...environment.tools.map(({ image }) => resolveImage(builder, image)),
  ]);
  const built = { ...own, task, serviceImages: Object.fromEntries(serviceImages), reuse };
  if (!reuse) return built;
  return {
    ...built,
    agentImage: await reusableImage(builder, built.agentImage, "agent"),
    graderImage: await reusableImage(builder, built.graderImage, "grader"),
  };
}
