import { answerOnlyGrader, type ChecksPlan } from "../grading/kinds/checks.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { SandboxHost } from "../sandbox/pool.js";
import type { BuiltTask } from "./built-task.js";
import type { PlayableTask } from "./playable-task.js";

/** A plan that is played without any image or container. It must have `question`. */
export interface Question {
  plan: SandboxTaskPlan;
  host: SandboxHost;
}

export const isBuilt = (task: BuiltTask | Question): task is BuiltTask => "agentImage" in task;

export function withoutContainers({ plan, host }: Question): PlayableTask {
  return { plan, graders: [answerOnlyGrader(plan.steps[0].grader as ChecksPlan, host.engine.host)] };
}
