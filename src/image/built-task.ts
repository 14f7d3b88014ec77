import { isServerGraded, type Task } from "../task/task.js";
import { agentImage } from "./agent-image.js";
import type { AgentLayer } from "./agent-layer.js";
import { resolveImage } from "./base-image.js";
import type { Builder, Image } from "./build-image.js";
import type { FilledVolume } from "./filled-volume.js";
import { graderImage } from "./grader-image.js";
import { privateVolume } from "./private-volume.js";
import { reusableImage } from "./reusable-image.js";

/** A task with all that its sandboxes start from. */
export interface BuiltTask {
  task: Task;
  agentImage: Image;
  graderImage: Image;
  privateVolume: FilledVolume;
  /** Whether the images are for containers that are reused. */
  reuse: boolean;
}

export interface BuildOptions {
  /** In place of the task's `environment.reuse`. */
  reuse?: boolean;
  layer?: AgentLayer;
}

/** Builds whatever of a task is not built yet, once however many ask. */
export async function buildTask(
  builder: Builder,
  task: Task,
  options: BuildOptions = {},
): Promise<BuiltTask> {
  const { reuse = task.config.environment.reuse, layer } = options;
  const volume = privateVolume(task);
  const [agent] = await Promise.all([
    agentImage(builder, task, layer),
    isServerGraded(task.grader) || volume.ensure(builder.engine),
    ...task.config.environment.tools.map(({ image }) => resolveImage(builder, image)),
  ]);
  const grader = await graderImage(builder, task, agent);
  const built = { task, agentImage: agent, graderImage: grader, privateVolume: volume, reuse };
  if (!reuse) return built;
  return {
    ...built,
    agentImage: await reusableImage(builder, agent, "agent"),
    graderImage: await reusableImage(builder, grader, "grader"),
  };
}
