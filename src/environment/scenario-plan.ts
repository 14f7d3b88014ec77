import type { TaskPlan } from "../plan/task-plan.js";
import type { Args } from "../tools/tool.js";

/** Compiles one of an environment's scenarios. The plan has no sandbox, and the scenario provides the prompt. */
export function scenarioPlan(name: string, args: Args): TaskPlan {
  return {
    id: name,
    name,
    tools: { sources: [] },
    steps: [
      {
        prompt: "",
        timeout: 0,
        capture: { kind: "answer" },
        grader: { kind: "scenario", name, args },
        gradingTimeout: 0,
      },
    ],
    direction: "maximize",
    maxAttempts: 0,
  };
}
