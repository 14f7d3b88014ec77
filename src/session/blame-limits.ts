import { failureOf } from "../errors.js";
import type { Graded, GradingOptions, PreparedGrader, StepGrader } from "../grading/grader.js";
import { readIfThere } from "../grading/grading.js";
import type { Submission } from "../grading/submission.js";
import { LIMITS } from "../limits.js";
import { gradingNeedsSandbox, hasSolution, type PlanStep } from "../plan/task-plan.js";
import { ungraded } from "../store/records.js";
import { unlessAborted } from "../unless-aborted.js";
import { blamingDownloads } from "./blame-downloads.js";
import type { BuiltTask } from "./built-task.js";
import { placeSolution } from "./place-solution.js";
import { TaskSandbox } from "./task-sandbox.js";

// A grader and the code that it runs share their limits, and test.sh even shares its user. What used a resource up
// therefore cannot be seen from outside. Instead the same grader is tried on work that the agent had no part in.

const ANSWER = "/tmp/proctor-answer";

/** Grades, and turns the error of a grader that passed its storage limit into a result like that of the other limits. */
async function gradeToLimit(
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

/** Grades the task's solution in fresh containers, or the untouched seed if it has none. Nothing is stored. */
async function gradeReference(
  built: BuiltTask,
  stepIndex: number,
  grader: StepGrader,
  { attempt, signal }: GradingOptions,
): Promise<Graded> {
  const { plan } = built;
  const containers = await TaskSandbox.start(built, 0, { ttl: 0, signal });
  await using sandbox = containers.sandbox;
  let answer: string | undefined;
  for (const [index, { solution, timeout }] of plan.steps.slice(0, stepIndex + 1).entries()) {
    if (index > 0) await containers.beginStep(index, signal);
    if (!hasSolution(plan) || !solution || !("files" in solution)) continue;
    const script = await placeSolution(sandbox, solution.files, signal);
    const env = { ...solution.env, PROCTOR_ANSWER: ANSWER };
    const ran = await sandbox.exec(script, { env, timeout, keep: LIMITS.log, signal });
    const written = await readIfThere({ sandbox, signal }, ANSWER, LIMITS.answer);
    answer = written?.toString() ?? (ran.stdout || undefined);
  }
  const step = plan.steps[stepIndex] as PlanStep;
  if (!gradingNeedsSandbox(plan)) await sandbox.endProcesses();
  const captured = await containers.capture(step, { isFinal: true, signal });
  await using _snapshot = captured.system;
  return await gradeToLimit(grader, { ...captured, answer }, { attempt, signal });
}

/** The checks that are under way. Results are not kept, because load and the network change during a run. */
const checks = new WeakMap<StepGrader, { finishes: Promise<boolean>; signal?: AbortSignal }>();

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
      return !(await gradeReference(built, stepIndex, grader, options)).hitLimit;
    } catch (error) {
      if (signal?.aborted || failureOf(error).blame === "infrastructure") throw error;
      // The reference could not be graded, so nothing shows that the grader works.
      return false;
    }
  };
  for (;;) {
    const shared = checks.get(grader);
    if (!shared) {
      const finishes = start().finally(() => checks.delete(grader));
      checks.set(grader, { finishes, signal });
      return finishes;
    }
    try {
      return await unlessAborted(shared.finishes, signal);
    } catch (error) {
      // If the caller who started the check was cancelled, this one starts another.
      if (signal?.aborted || !shared.signal?.aborted) throw error;
    }
  }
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
        grade: (options) => gradeReference(built, stepIndex, grader, options),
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
