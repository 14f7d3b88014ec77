import { ProctorError } from "../../errors.js";
import type { GraderPlan } from "../../grading/kinds/index.js";
import type { SandboxTaskPlan } from "../../plan/task-plan.js";
import type { ToolSource } from "../../plan/tools-plan.js";
import { GRADED_BY_TOOLS, worktreePlan } from "../common-plan.js";
import type { TaskFormat } from "../format.js";
import type { Task } from "../public-task.js";
import { loadHudTasks, startsWithHudTask } from "./load-hud.js";
import type { Served } from "./served.js";

function graderOf({ name, grader, prompt, config }: Task, { include }: Served): GraderPlan {
  if (grader.kind === "scenario") return { ...grader, envelope: config.grader.answer_envelope };
  if (grader.kind !== "calls")
    throw new ProctorError("bad_task", `The HUD task ${name} must be graded by a scenario or by tool calls.`);
  // Other setup tools stay visible, because the agent often needs the same ones, such as `navigate`.
  const hidden = ["setup", ...grader.evaluate.map((call) => call.name)].filter(
    (tool) => !include?.includes(tool),
  );
  return { ...grader, kind: "tool-calls", prompt, hidden };
}

function compile(task: Task): SandboxTaskPlan {
  const served = task.served as Served;
  const solution = served.solution.length > 0 ? { calls: served.solution } : undefined;
  const plan = worktreePlan(task, graderOf(task, served), { ...GRADED_BY_TOOLS, solution });
  const outside = Object.entries(served.outside).map(
    ([alias, server]): ToolSource => ({
      kind: "outside",
      alias,
      server,
      prefix: served.hasPrefixes ? alias : undefined,
    }),
  );
  return {
    ...plan,
    tools: { sources: [...plan.tools.sources, ...outside], include: served.include, exclude: served.exclude },
    systemPrompt: served.systemPrompt,
    solutionSource: "the calls in `validation` or `integration_test_tool`",
    holdsSecrets: plan.holdsSecrets || Boolean(served.holdsSecrets),
  };
}

/** HUD's format: v4 or v5 tasks in a file of JSON or JSON Lines, which their own MCP servers grade. */
export const hud: TaskFormat = {
  list: { fileName: /\.jsonl?$/i, matches: startsWithHudTask, load: loadHudTasks },
  owns: ({ served }) => served !== undefined,
  compile,
};
