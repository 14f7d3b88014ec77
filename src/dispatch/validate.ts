import { newId } from "../new-id.js";
import { gradingNeedsSandbox, hasSolution } from "../plan/task-plan.js";
import { playRollout } from "../rollout/rollout.js";
import type { Runtime } from "../rollout/runtime.js";
import { buildTask, gradesFiles } from "../session/built-task.js";
import { gradeFiles } from "../session/grade-files.js";
import { Grade, Rollout } from "../store/records.js";
import { firstRow } from "../task/rows/choose-row.js";
import type { Task } from "../task/task.js";

const Solved = Grade.extend(Rollout.pick({ agent: true, warning: true }).shape);

export interface Validation {
  seed: Grade;
  /** `agent` says how its script ended. If that failed, `warning` has its status and its output. */
  solution?: Grade & Pick<Rollout, "agent" | "warning">;
}

/** Builds a task, and grades its seed and, if it has one, its solution. A failed build throws. */
export async function validateTask(runtime: Runtime, task: Task, signal?: AbortSignal): Promise<Validation> {
  const plan = runtime.compile(await firstRow(task));
  const built = await buildTask(runtime, plan);
  const options = () => ({ subject: newId("validation"), store: runtime.store, signal });
  const seed = Grade.parse(
    gradesFiles(built) && !gradingNeedsSandbox(plan)
      ? await gradeFiles(built, { changes: plan.sandbox.overlay ?? [] }, options())
      : await playRollout(built, { ...options(), agent: "none" }),
  );
  if (!hasSolution(plan)) return { seed };
  return { seed, solution: Solved.parse(await playRollout(built, { ...options(), agent: "oracle" })) };
}
