import type { StepGrader } from "../grading/grader.js";
import { gradingNeedsSandbox } from "../plan/task-plan.js";
import type { Attempt } from "../store/records.js";
import { packTree } from "../tree/pack-tree.js";
import { type Tree, withLinksContained } from "../tree/tree.js";
import { gradersBlamingLimits } from "./blame-limits.js";
import type { BuiltTask } from "./built-task.js";
import { calibrate } from "./calibrate.js";
import { gradeStep } from "./grade-step.js";
import { isBuilt, type Question, withoutContainers } from "./question.js";
import { Session, type SessionOptions } from "./session.js";
import { TaskSandbox, type TaskSandboxOptions } from "./task-sandbox.js";

/** Wraps a grader that needs more than files. The files are written to a fresh sandbox, or it starts from saved ones, and it is captured. */
function throughSandbox(built: BuiltTask, grader: StepGrader, from: TaskSandboxOptions["from"]): StepGrader {
  const [step] = built.plan.steps;
  return {
    isolation: grader.isolation,
    async grade({ changes, answer }, options) {
      const { signal } = options;
      await calibrate(built, signal);
      const containers = await TaskSandbox.start(built, 0, { ttl: 0, from, signal });
      await using sandbox = containers.sandbox;
      const { tree } = withLinksContained(from ? [] : changes, sandbox.cwd);
      await sandbox.files.unpack(".", packTree(tree), { owner: sandbox.user, signal });
      const captured = await containers.capture(step, { isFinal: true, signal });
      await using _snapshot = captured.system;
      return await gradeStep(step, grader, { ...captured, answer }, options);
    },
  };
}

/** Grades changes to the seed as if an agent had made them in the first step. The changes are stored even if that fails. */
export async function gradeFiles(
  built: BuiltTask | Question,
  {
    changes,
    answer,
    message,
    system,
  }: { changes: Tree; answer?: string; message?: string; system?: TaskSandboxOptions["from"] },
  options: Pick<SessionOptions, "subject" | "store" | "inspect" | "signal" | "team" | "agentName">,
): Promise<Attempt> {
  const { plan } = built;
  const graders = isBuilt(built)
    ? gradersBlamingLimits(built)
        .slice(0, 1)
        .map((grader) =>
          "grade" in grader && gradingNeedsSandbox(plan) ? throughSandbox(built, grader, system) : grader,
        )
    : withoutContainers(built).graders;
  await using session = await Session.open({ plan, graders }, options);
  return await session.submit({
    collect: async () => ({ changes, answer }),
    message,
    signal: options.signal,
  });
}
