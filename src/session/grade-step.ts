import { failureOf } from "../errors.js";
import type { Graded, GradingOptions, StepGrader } from "../grading/grader.js";
import type { Submission } from "../grading/submission.js";
import type { PlanStep } from "../plan/task-plan.js";
import { type Grade, ungraded } from "../store/records.js";

/** Describes how far a grading is kept from the agent. */
function conditionsOf(
  { capture: { kind } }: PlanStep,
  { isolation }: StepGrader,
  { grading }: Submission,
  live = false,
): Partial<Grade> {
  // The grader runs on the agent's own system, or may do anything with what the agent made.
  if (kind === "system" || kind === "artifacts") {
    const { usesStandIns: _, ...how } = grading ?? {};
    const isSealed = grading?.mode === "sealed";
    return {
      isolation: isSealed ? (isolation === "user" ? isolation : "sealed") : "none",
      snapshot: kind,
      live,
      ...how,
    };
  }
  return { isolation, ...(live && { snapshot: "worktree", live }) };
}

function withoutFeedback({ feedback, ...grade }: Grade): Grade {
  if (!feedback) return grade;
  return {
    ...grade,
    log: `${grade.log ?? ""}Feedback, kept from the agent (see grader.show_output):\n${feedback}\n`,
  };
}

/** Has a step's grader grade a submission. It never throws: every failure comes back as a null score. */
export async function gradeStep(
  step: PlanStep,
  grader: StepGrader,
  submission: Submission,
  options: GradingOptions,
): Promise<Graded> {
  const conditions = conditionsOf(step, grader, submission, submission.neighbours?.live ?? step.live);
  try {
    const { grade, logs } = await grader.grade(submission, { ...options, row: step.row });
    const lost = submission.neighbours?.failure();
    if (lost) throw lost;
    // A grader may have found a reason for a lower level of isolation, but never for a higher one.
    const isolation = conditions.isolation === "none" ? "none" : (grade.isolation ?? conditions.isolation);
    return {
      grade: { ...(step.hidesOutput ? withoutFeedback(grade) : grade), ...conditions, isolation },
      logs,
    };
  } catch (error) {
    return { grade: { ...ungraded(failureOf(error)), ...conditions }, logs: [] };
  }
}
