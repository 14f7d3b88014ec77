import { isServerGraded, type Task } from "../task/task.js";
import { agentImage } from "./agent-image.js";
import { resolveImage } from "./base-image.js";
import type { Builder, Image } from "./build-image.js";
import type { FilledVolume } from "./filled-volume.js";
import { graderImage } from "./grader-image.js";
import { privateVolume } from "./private-volume.js";

/** A task with all that its sandboxes start from. */
export interface BuiltTask {
  task: Task;
  agentImage: Image;
  graderImage: Image;
  privateVolume: FilledVolume;
}

/** Builds whatever of a task is not built yet, once however many ask. */
export async function buildTask(builder: Builder, task: Task): Promise<BuiltTask> {
  const volume = privateVolume(task);
  const [agent] = await Promise.all([
    agentImage(builder, task),
    isServerGraded(task.grader) || volume.ensure(builder.engine),
    ...task.config.environment.tools.map(({ image }) => resolveImage(builder, image)),
  ]);
  return {
    task,
    agentImage: agent,
    graderImage: await graderImage(builder, task, agent),
    privateVolume: volume,
  };
}
