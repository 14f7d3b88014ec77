import { codeOf, failureOf, ProctorError } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "../image/built-task.js";
import { GRADER_SCRATCH, SUBMISSION_USER } from "../image/grader-image.js";
import { PRIVATE_MOUNT } from "../image/private-volume.js";
import { WRITABLE } from "../image/reusable-image.js";
import { formatTreeLimits, LIMITS } from "../limits.js";
import type { ContainerPlan } from "../sandbox/container.js";
import type { Pool } from "../sandbox/pool.js";
import { planOf, ROOT, Sandbox } from "../sandbox/sandbox.js";
import { type Grade, ungraded } from "../store/records.js";
import type { TaskConfig } from "../task/config.js";
import { packTree } from "../task/pack-tree.js";
import { readArchive } from "../task/read-archive.js";
import { isServerGraded, WORKSPACE } from "../task/task.js";
import { fileOf, type Tree } from "../task/tree.js";
import { runChecks } from "./checks.js";
import { runProgram } from "./grader-program.js";
import type { Grading } from "./grading.js";
import { screenChanges } from "./screen-changes.js";
import type { Submission } from "./submission.js";

/** Seconds that the grader's sandbox may live beyond the grader's own time. */
const OVERHEAD = 900;
const EVAL_LOGS = `${GRADER_SCRATCH}/public/eval_logs${WORKSPACE}`;

export interface GradingOptions {
  attempt?: Grading["attempt"];
  /** Looks into the grader's sandbox before it is removed. */
  inspect?(sandbox: Sandbox): Promise<void>;
  signal?: AbortSignal;
}

export function graderPlan({ task, graderImage, privateVolume, reuse }: BuiltTask): ContainerPlan {
  const mounts = [{ volume: privateVolume, path: PRIVATE_MOUNT }];
  const writable = reuse ? WRITABLE.grader : undefined;
  return planOf({
    image: graderImage,
    role: "grader",
    resources: task.config.environment,
    mounts,
    writable,
    task: task.id,
  });
}

async function placeChanges(sandbox: Sandbox, changes: Tree, signal?: AbortSignal): Promise<void> {
  if (changes.length === 0) return;
  try {
    await sandbox.files.unpack(WORKSPACE, packTree(changes), { owner: SUBMISSION_USER, signal });
  } catch (cause) {
    if (codeOf(cause) !== "bad_request") throw cause;
    throw new ProctorError("bad_submission", `The submission was refused: ${failureOf(cause).message}`, {
      cause,
    });
  }
}

/** What a CORAL grader left in its `eval_logs_dir`. Too many logs cost no score. */
async function readEvalLogs({ sandbox, signal }: Grading): Promise<Tree> {
  const limits = LIMITS.evalLogs;
  try {
    return await readArchive(sandbox.files.pack(EVAL_LOGS, { user: ROOT, limits, signal }), limits);
  } catch (error) {
    if (codeOf(error) === "not_found") return [];
    if (codeOf(error) !== "too_large") throw error;
    return [fileOf("not-kept.txt", `The eval logs were over the limit of ${formatTreeLimits(limits)}.\n`)];
  }
}

/** Whether what the grader says may quote hidden tests, which submitted code can print. */
export function withholdsOutput({ expose, show_output }: TaskConfig["grader"]): boolean {
  return expose.length > 0 && !show_output;
}

function withoutFeedback({ feedback, ...grade }: Grade): Grade {
  if (!feedback) return grade;
  return {
    ...grade,
    log: `${grade.log ?? ""}Feedback, kept from the agent (see grader.show_output):\n${feedback}\n`,
  };
}

/** Grades in a container that the agent never touched. Every failure comes back as a null score. */
export async function gradeSubmission(
  builder: Builder & { pool?: Pool },
  built: BuiltTask,
  { changes: submitted, answer }: Submission,
  { attempt = {}, inspect, signal }: GradingOptions = {},
): Promise<{ grade: Grade; logs: Tree }> {
  const { grader, config } = built.task;
  const { timeout } = config.grader;
  if (isServerGraded(grader))
    throw new ProctorError(
      "bad_request",
      "This task is graded by its MCP server, and not by its files. Use `proctor run`.",
    );
  // Tests that are exposed share a process with submitted code.
  const isolation =
    config.grader.isolation === "strict" && config.grader.expose.length > 0
      ? "user"
      : config.grader.isolation;
  try {
    const { changes, ignored } = screenChanges(submitted, config.grader.protect);
    await using sandbox = await Sandbox.start(builder, {
      ...graderPlan(built),
      ttl: timeout && timeout + OVERHEAD,
      signal,
    });
    await placeChanges(sandbox, changes, signal);

    const grading: Grading = { sandbox, built, host: builder.engine.host, answer, attempt, signal };
    const given =
      grader.kind === "checks" ? await runChecks(grading, grader.checks) : await runProgram(grading, grader);
    const logs = grader.kind === "python" ? await readEvalLogs(grading) : [];
    await inspect?.(sandbox);

    const grade: Grade = {
      ...given,
      isolation: given.isolation ?? isolation,
      ...(ignored.length > 0 && { ignored: ignored.slice(0, 100) }),
    };
    return { grade: withholdsOutput(config.grader) ? withoutFeedback(grade) : grade, logs };
  } catch (error) {
    return { grade: { ...ungraded(failureOf(error)), isolation }, logs: [] };
  }
}
