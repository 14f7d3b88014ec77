import { UNCHANGED_SEED } from "../grading/submission.js";
import { buildTask } from "../session/built-task.js";
import { newId } from "../new-id.js";
import { makeAttempt } from "../session/attempt.js";
import type { Facilities } from "../rollout/runtime.js";
import { playRollout } from "../rollout/rollout.js";
import { Team } from "../session/team.js";
import { Grade } from "../store/records.js";
import { hasSolution, isServerGraded, outgrowsWorktree, type Task } from "../task/task.js";

export interface Validation {
  seed: Grade;
  solution?: Grade;
}

/** Builds a task, and grades its seed and, if it has one, its solution. A failed build throws. */
export async function validateTask(
  facilities: Facilities,
  task: Task,
  signal?: AbortSignal,
): Promise<Validation> {
  const built = await buildTask(facilities, task);
  const alone = () => new Team(built).join(newId("validation"));
  const seed = Grade.parse(
    isServerGraded(task.grader) || outgrowsWorktree(task.config)
      ? await playRollout(facilities, { member: alone(), agent: "none", signal })
      : await makeAttempt(facilities, alone(), { collect: async () => UNCHANGED_SEED, signal }),
  );
  if (!hasSolution(task)) return { seed };
  return {
    seed,
    solution: Grade.parse(await playRollout(facilities, { member: alone(), agent: "oracle", signal })),
  };
}
