import { failureOf } from "../errors.js";
import type { Graded, GradingOptions, StepGrader } from "../grading/grader.js";
import { readIfThere } from "../grading/grading.js";
import type { Submission } from "../grading/submission.js";
import { LIMITS } from "../limits.js";
import { gradingNeedsSandbox, hasSolution, type PlanStep } from "../plan/task-plan.js";
import { ungraded } from "../store/records.js";
import type { BuiltTask } from "./built-task.js";
import { placeSolution } from "./place-solution.js";
import { TaskSandbox } from "./task-sandbox.js";

// Reference work is the task's solution, or the untouched seed if it has none. The agent has no part in it.

const ANSWER = "/tmp/proctor-answer";
/** Seconds for a solution whose step has no time limit. Other rollouts wait for it, so it must not hang them. */
const SOLUTION_TIMEOUT = 3600;

/** Grades, and turns the error of a grader that passed its storage limit into a result like that of the other limits. */
export async function gradeToLimit(
  grader: StepGrader,
  submission: Submission,
  options: GradingOptions,
): Promise<Graded> {
  try {
    return await grader.grade(submission, options);
  } catch (error) {
    const failure = failureOf(error);
    if (failure.code !== "too_large" || failure.blame !== "grader") throw error;
    return { grade: ungraded(failure), logs: [], hitLimit: true };
  }
}

/** Plays the reference work up to a step in fresh containers, and returns each step's grade. Nothing is stored. */
export async function playReference(
  built: BuiltTask,
  lastIndex: number,
  { attempt, signal }: GradingOptions,
): Promise<Graded[]> {
  const { plan } = built;
  const containers = await TaskSandbox.start(built, 0, { ttl: 0, signal });
  await using sandbox = containers.sandbox;
  const grades: Graded[] = [];
  for (const [index, step] of plan.steps.slice(0, lastIndex + 1).entries()) {
    if (index > 0) await containers.beginStep(index, signal);
    const answer = hasSolution(plan) ? await solve(containers, step, signal) : undefined;
    if (!gradingNeedsSandbox(plan)) await sandbox.endProcesses();
    // A step's tests may install what the next step needs, so each step is graded.
    const captured = await containers.capture(step, { isFinal: index === lastIndex, signal });
    await using _snapshot = captured.system;
    grades.push(
      await gradeToLimit(
        built.graders[index] as StepGrader,
        { ...captured, answer },
        { attempt, row: step.row, signal },
      ),
    );
  }
  return grades;
}

export async function gradeReference(
  built: BuiltTask,
  stepIndex: number,
  options: GradingOptions,
): Promise<Graded> {
  return (await playReference(built, stepIndex, options))[stepIndex] as Graded;
}

/** Runs a step's solution, and returns its answer. */
async function solve(
  { sandbox }: TaskSandbox,
  { solution, timeout, liveIfRunning }: PlanStep,
  signal?: AbortSignal,
) {
  if (!solution || !("files" in solution)) return undefined;
  const script = await placeSolution(sandbox, solution.files, signal);
  const env = { ...solution.env, PROCTOR_ANSWER: ANSWER };
  const ran = await sandbox.exec(script, {
    env,
    timeout: timeout || SOLUTION_TIMEOUT,
    sparesChildren: liveIfRunning,
    keep: LIMITS.log,
    signal,
  });
  const written = await readIfThere({ sandbox, signal }, ANSWER, LIMITS.answer);
  return written?.toString() ?? (ran.stdout || undefined);
}
