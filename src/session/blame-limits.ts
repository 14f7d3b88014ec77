import type { Graded, PreparedGrader, StepGrader } from "../grading/grader.js";
import { hasSolution } from "../plan/task-plan.js";
import { SingleFlight } from "../single-flight.js";
import { blamingDownloads, gradeIfPossible, type Reference } from "./blame-downloads.js";
import type { BuiltTask } from "./built-task.js";
import { gradeReference, gradeToLimit } from "./reference.js";

// A grader and the code that it runs share their limits, and test.sh even shares its user. What used a resource up
// therefore cannot be seen from outside. Instead the same grader is tried on work that the agent had no part in.

/** The checks that are under way. Results are not kept, because load and the network change during a run. */
const checks = new SingleFlight<StepGrader, Graded | undefined>();

/** Returns a task's graders, changed to blame the agent when it is the submission that keeps them from a score. */
export function gradersBlamingLimits(built: BuiltTask): PreparedGrader[] {
  const reference = hasSolution(built.plan) ? "the task's solution" : "the untouched seed";
  return built.graders.map((grader, stepIndex) => {
    if (!("grade" in grader)) return grader;
    const work: Reference = {
      isSolution: hasSolution(built.plan),
      grade: (options) => gradeReference(built, stepIndex, options),
    };
    const gradeChecked = blamingDownloads(
      (submission, options) => gradeToLimit(grader, submission, options),
      work,
    );
    const grade: StepGrader["grade"] = async (submission, options) => {
      const graded = await gradeChecked(submission, options);
      const { error } = graded.grade;
      // Many a test script stops at the first failure, before it has written a reward.
      const isScript = built.plan.steps[stepIndex]?.grader.kind === "test-script" && work.isSolution;
      if (error?.blame !== "grader" || !(graded.hitLimit || isScript)) return graded;
      const control = await checks.run(grader, () => gradeIfPossible(work, options), options.signal);
      const isAgents =
        control !== undefined && (graded.hitLimit ? !control.hitLimit : control.grade.score !== null);
      if (!isAgents && !graded.hitLimit) return graded;
      const works = graded.hitLimit ? "stays within its limits" : "gives a score";
      const message = isAgents
        ? `${error.message} The submission caused this, because the grader ${works} on ${reference}.`
        : `${error.message} The grader does not finish on ${reference} either.`;
      const blame = isAgents ? "agent" : "grader";
      return { ...graded, grade: { ...graded.grade, error: { ...error, blame, message } } };
    };
    return { ...grader, grade };
  });
}
