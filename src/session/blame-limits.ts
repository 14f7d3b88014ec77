import { failureOf } from "../errors.js";
import type { GradingOptions, PreparedGrader, StepGrader } from "../grading/grader.js";
import { hasSolution } from "../plan/task-plan.js";
import { SharedWork } from "../shared-work.js";
import { blamingDownloads } from "./blame-downloads.js";
import type { BuiltTask } from "./built-task.js";
import { gradeReference, gradeToLimit } from "./reference.js";

// A grader and the code that it runs share their limits, and test.sh even shares its user. What used a resource up
// therefore cannot be seen from outside. Instead the same grader is tried on work that the agent had no part in.

/** The checks that are under way. Results are not kept, because load and the network change during a run. */
const checks = new SharedWork<StepGrader, boolean>();

/** Whether the grader stays within its limits on the reference work. Callers who ask at once share one check. */
async function finishesOnReference(
  built: BuiltTask,
  stepIndex: number,
  grader: StepGrader,
  options: GradingOptions,
): Promise<boolean> {
  const { signal } = options;
  const start = async () => {
    try {
      return !(await gradeReference(built, stepIndex, options)).hitLimit;
    } catch (error) {
      if (signal?.aborted || failureOf(error).blame === "infrastructure") throw error;
      // The reference could not be graded, so nothing shows that the grader works.
      return false;
    }
  };
  return checks.run(grader, start, signal);
}

/** Returns a task's graders, changed to blame the agent when it is the submission that drives them into a limit. */
export function gradersBlamingLimits(built: BuiltTask): PreparedGrader[] {
  const reference = hasSolution(built.plan) ? "the task's solution" : "the untouched seed";
  return built.graders.map((grader, stepIndex) => {
    if (!("grade" in grader)) return grader;
    const gradeChecked = blamingDownloads(
      (submission, options) => gradeToLimit(grader, submission, options),
      {
        isSolution: hasSolution(built.plan),
        grade: (options) => gradeReference(built, stepIndex, options),
      },
    );
    const grade: StepGrader["grade"] = async (submission, options) => {
      const graded = await gradeChecked(submission, options);
      const { error } = graded.grade;
      if (!graded.hitLimit || error?.blame !== "grader") return graded;
      const isAgents = await finishesOnReference(built, stepIndex, grader, options);
      const message = isAgents
        ? `${error.message} The submission caused this, because the grader stays within its limits on ${reference}.`
        : `${error.message} The grader does not finish on ${reference} either.`;
      const blame = isAgents ? "agent" : "grader";
      return { ...graded, grade: { ...graded.grade, error: { ...error, blame, message } } };
    };
    return { ...grader, grade };
  });
}
