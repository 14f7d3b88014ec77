import { codeOf, failureOf, ProctorError } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "../session/built-task.js";
import { GRADER_SCRATCH, SUBMISSION_USER } from "../image/grader-image.js";
import { PRIVATE_MOUNT } from "../image/private-volume.js";
import { WRITABLE } from "../image/reusable-image.js";
import type { ContainerPlan } from "../sandbox/container.js";
import type { Pool } from "../sandbox/pool.js";
import { containerPlanOf, Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { type Grade, ungraded } from "../store/records.js";
import { type GraderSpec, isServerGraded, type Task, WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import type { Tree } from "../tree/tree.js";
import { runChecks } from "./kinds/checks.js";
import { runProgram } from "./kinds/program.js";
import { type Grading, OVERHEAD, readLogs } from "./grading.js";
import { screenChanges } from "./screen-changes.js";
import type { Submission } from "./submission.js";
import { handOverWorktree, onSnapshot, undoing } from "./system-grader.js";
import { runVerifier } from "./kinds/test-script.js";

const EVAL_LOGS = `${GRADER_SCRATCH}/public/eval_logs${WORKSPACE}`;

export interface Graded {
  grade: Grade;
  logs: Tree;
}

export interface GradingOptions extends Pick<SandboxSpec, "onConnection"> {
  attempt?: Grading["attempt"];
  /** Looks into the grader's sandbox before it is removed. */
  inspect?(sandbox: Sandbox): Promise<void>;
  signal?: AbortSignal;
}

export function graderPlan({ task, graderImage, privateVolume, reuse }: BuiltTask): ContainerPlan {
  const mounts = [{ volume: privateVolume, path: PRIVATE_MOUNT }];
  const writable = reuse ? WRITABLE.grader : undefined;
  return containerPlanOf({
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

/** Whether what the grader says may quote hidden tests, which submitted code can print. */
export function withholdsOutput({ config: { grader }, harbor }: Task): boolean {
  return (grader.expose.length > 0 || harbor !== undefined) && !grader.show_output;
}

function withoutFeedback({ feedback, ...grade }: Grade): Grade {
  if (!feedback) return grade;
  return {
    ...grade,
    log: `${grade.log ?? ""}Feedback, kept from the agent (see grader.show_output):\n${feedback}\n`,
  };
}

/** Runs a grader of task.yaml: in the grader's image with the changes laid in, or on a snapshot. */
async function runGrader(
  builder: Builder & { pool?: Pool },
  built: BuiltTask,
  grader: Exclude<GraderSpec, { kind: "scenario" | "calls" | "verifier" }>,
  { changes: submitted, answer, system, neighbours }: Submission,
  { attempt = {}, inspect, signal }: GradingOptions,
): Promise<Graded> {
  const { config } = built.task;
  const { timeout } = config.grader;
  const { changes, ignored } = screenChanges(submitted, config.grader.protect);
  const spec = { ...graderPlan(built), hosts: neighbours?.hosts, ttl: timeout && timeout + OVERHEAD, signal };
  await using sandbox = await (system ? system.start(onSnapshot(built, spec)) : Sandbox.start(builder, spec));
  await placeChanges(sandbox, system ? undoing(built.task, ignored) : changes, signal);
  if (system) await handOverWorktree(sandbox, signal);
  await neighbours?.admit(sandbox);

  const grading: Grading = { sandbox, built, host: builder.engine.host, answer, attempt, signal };
  const given =
    grader.kind === "checks" ? await runChecks(grading, grader.checks) : await runProgram(grading, grader);
  const logs = grader.kind === "python" ? await readLogs(grading, EVAL_LOGS) : [];
  await inspect?.(sandbox);

  const grade = { ...given, ...(ignored.length > 0 && { ignored: ignored.slice(0, 100) }) };
  return { grade: withholdsOutput(built.task) ? withoutFeedback(grade) : grade, logs };
}

/** How far a grading is kept from the agent. */
function conditionsOf({ config, harbor }: Task, step = 0): Pick<Grade, "isolation" | "snapshot" | "live"> {
  const { isolation, expose, live } = config.grader;
  // The grader runs the agent's own system, or tests that may do anything with what it made.
  if (config.workspace.snapshot === "system")
    return {
      isolation: "none",
      snapshot: harbor?.steps[step]?.verifier.separate ? "artifacts" : "system",
      live,
    };
  return {
    // Tests that are exposed share a process with submitted code.
    isolation: isolation === "strict" && expose.length > 0 ? "user" : isolation,
    ...(live && { snapshot: "worktree", live }),
  };
}

/** Grades in a container in which the agent never ran. Every failure comes back as a null score. */
export async function gradeSubmission(
  builder: Builder & { pool?: Pool },
  built: BuiltTask,
  submission: Submission,
  options: GradingOptions = {},
): Promise<Graded> {
  const { grader } = built.task;
  if (isServerGraded(grader))
    throw new ProctorError(
      "bad_request",
      "This task is graded by its MCP server, and not by its files. Use `proctor run`.",
    );
  const conditions = conditionsOf(built.task, submission.step);
  try {
    const { grade, logs } = await (grader.kind === "verifier"
      ? runVerifier(builder, built, submission, options)
      : runGrader(builder, built, grader, submission, options));
    const lost = submission.neighbours?.failure();
    if (lost) throw lost;
    // The kit may have seen a reason for a lower level, and never for a higher.
    const isolation = submission.system ? conditions.isolation : (grade.isolation ?? conditions.isolation);
    return { grade: { ...grade, ...conditions, isolation }, logs };
  } catch (error) {
    return { grade: { ...ungraded(failureOf(error)), ...conditions }, logs: [] };
  }
}
