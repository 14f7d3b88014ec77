import { start } from "../grading/kinds/scenario.js";
import type { TaskPlan } from "../plan/task-plan.js";
import type { PlayableTask } from "../session/playable-task.js";
import type { Instance } from "../tools/instance.js";
import type { Args } from "../tools/tool.js";

/** Compiles one of an environment's scenarios. The plan has no sandbox, and the scenario provides the prompt. */
export function playableScenario(name: string, args: Args, tools: Instance): PlayableTask {
  const grader = { kind: "scenario", name, args } as const;
  const plan: TaskPlan = {
    id: name,
    name,
    tools: { sources: [] },
    steps: [{ prompt: "", timeout: 0, capture: { kind: "answer" }, grader, gradingTimeout: 0 }],
    direction: "maximize",
    maxAttempts: 0,
  };
  return { plan, tools, graders: [{ start: (tools, signal) => start(grader, tools, signal) }] };
}
