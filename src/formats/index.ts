import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Task } from "../task/task.js";
import { coral } from "./coral/index.js";
import type { TaskFormat } from "./format.js";
import { harbor } from "./harbor/index.js";
import { hud } from "./hud/index.js";
import { native } from "./native/index.js";

/** Every task format. The first one that matches is used, so `native` stays last. */
export const FORMATS: readonly TaskFormat[] = [harbor, hud, coral, native];

export function compileTask(task: Task): SandboxTaskPlan {
  return (FORMATS.find((format) => format.owns(task)) ?? native).compile(task);
}
