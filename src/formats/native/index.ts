import { ProctorError } from "../../errors.js";
import type { SandboxTaskPlan } from "../../plan/task-plan.js";
import { readOnlyAnswer, targetOf } from "../../task/check.js";
import type { Task } from "../../task/task.js";
import { GRADED_BY_TOOLS, worktreePlan } from "../common-plan.js";
import type { TaskFormat } from "../format.js";
import { chooseGrader } from "./choose-grader.js";
import { CONFIG, loadYamlTask } from "./load-yaml.js";

/** Whether a task gives its agent nothing but a prompt. */
function isBare({ seed, dockerfile, config: { environment, workspace, rows, grader } }: Task): boolean {
  const parts = [seed, environment.tools, Object.keys(environment.services), workspace.setup];
  const hasSettings =
    dockerfile || environment.image || environment.network !== "none" || rows?.files || grader.live;
  return !hasSettings && workspace.snapshot === "worktree" && parts.every(({ length }) => length === 0);
}

function compile(task: Task): SandboxTaskPlan {
  const { grader } = task;
  switch (grader.kind) {
    case "command":
      return worktreePlan(task, {
        kind: "program",
        task,
        program: { language: "shell", command: grader.command },
      });
    case "script":
      return worktreePlan(task, { kind: "program", task, program: { language: "node" } });
    case "checks":
      return {
        ...worktreePlan(
          task,
          { kind: "checks", task, checks: grader.checks },
          { target: targetOf(task.row?.checks ?? grader.checks) },
        ),
        // A task without rows has always offered tools, which a model may use to work its answer out.
        ...(readOnlyAnswer(grader.checks) &&
          isBare(task) && { question: { offersTools: !task.config.rows } }),
      };
    case "scenario":
      return worktreePlan(task, { ...grader, envelope: task.config.grader.answer_envelope }, GRADED_BY_TOOLS);
    default:
      throw new ProctorError(
        "bad_task",
        `The task ${task.name} has a grader of the kind "${grader.kind}", but is in no format that has such a grader. Load it again with loadTask.`,
      );
  }
}

/** Proctor's own format: a folder with a task.yaml. */
export const native: TaskFormat = {
  folder: { marker: CONFIG, load: (files, options) => loadYamlTask(files, options, chooseGrader) },
  owns: () => true,
  compile,
};
