import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "../image/built-task.js";
import { Sandbox } from "../sandbox/sandbox.js";

/** Starts an agent's sandbox: the task's image with its checkout of the seed, and nothing private. */
export function startWorktree(
  builder: Builder,
  built: BuiltTask,
  ttl: number,
  signal?: AbortSignal,
): Promise<Sandbox> {
  const resources = built.task.config.environment;
  return Sandbox.start(builder, { image: built.agentImage, role: "agent", resources, ttl, signal });
}
