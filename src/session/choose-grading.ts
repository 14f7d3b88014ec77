import type { SystemGrading } from "../grading/submission.js";
import type { PlanStep } from "../plan/task-plan.js";
import type { BuiltTask } from "./built-task.js";

/** What is known of the agent's sandbox when its work is captured. */
export interface Circumstances {
  /** Whether the agent has left processes running that the grader may need. */
  live: boolean;
  /** Whether the grader may change the sandbox and meet the processes in it. */
  mayUseSandbox: boolean;
  isFinal: boolean;
  isLastStep: boolean;
}

/** Returns why a step's grader cannot run beside the agent's sandbox, or nothing if it can. */
export function whyNotBeside({ backend, plan }: BuiltTask, { grader }: PlanStep): string | undefined {
  if (!backend.shares) return "The engine backend cannot seal a grading.";
  if ("task" in grader && grader.task.config.grader.isolation === "none")
    return "The task has `grader.isolation: none`, which lets submitted code into its grader.";
  if (grader.kind === "test-script" && (grader.network === "bridge") !== (plan.sandbox.network === "bridge"))
    return "A sealed grader shares the agent's network, and only one of the two has the network `bridge`.";
  return undefined;
}

/** Decides where the grader of a whole system runs, and whether it needs the agent's sandbox or a snapshot of it. */
export function chooseGrading(
  built: BuiltTask,
  step: PlanStep,
  { live, mayUseSandbox, isFinal, isLastStep }: Circumstances,
): { grading: SystemGrading; isGradedRunning: boolean } {
  const obstacle = whyNotBeside(built, step);
  const asked: SystemGrading = built.grading ?? { mode: step.mode ?? "sealed" };
  const grading: SystemGrading =
    asked.mode === "sealed" && obstacle ? { mode: "snapshot", unsealed: obstacle } : asked;
  // A snapshot has no processes, and nothing that one step's tests install in it reaches the next step.
  const needsSandbox = live || !isLastStep;
  const isGradedRunning =
    mayUseSandbox &&
    step.grader.kind === "test-script" &&
    (needsSandbox || (isFinal && grading.mode !== "snapshot") || grading.mode === "in_place");
  if (grading.mode === "in_place" && !isGradedRunning)
    return { grading: { ...grading, mode: "snapshot" }, isGradedRunning };
  const isInPlace = isGradedRunning && obstacle !== undefined;
  return { grading: isInPlace ? { ...grading, mode: "in_place" } : grading, isGradedRunning };
}
