import { codeOf, failure, failureOf, ProctorError } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "../image/built-task.js";
import { GRADER_FOLDER, graderPath, SUBMISSION_USER } from "../image/grader-image.js";
import { PYTHON_KIT } from "../image/guest-volume.js";
import { PRIVATE_MOUNT } from "../image/private-volume.js";
import { formatBytes, LIMITS } from "../limits.js";
import { type Command, type ExecResult, limitsHit } from "../sandbox/command.js";
import { ROOT, Sandbox } from "../sandbox/sandbox.js";
import { type Grade, ungraded } from "../store/records.js";
import { packTree } from "../task/pack-tree.js";
import { type GraderSpec, PRIVATE, WORKSPACE } from "../task/task.js";
import type { Tree } from "../task/tree.js";
import { parseResult } from "./result-file.js";
import { screenChanges } from "./screen-changes.js";
import type { Submission } from "./submission.js";

const RESULT = `${GRADER_FOLDER}/result`;
const ANSWER = `${GRADER_FOLDER}/answer`;
/** Seconds that the grader's sandbox may live beyond the grader's own time. */
const OVERHEAD = 900;

function commandOf(grader: GraderSpec): Command {
  if (grader.kind === "command") return grader.command;
  // -I: neither the working folder nor any variable decides what Python imports.
  return ["python3", "-I", `${PYTHON_KIT}/proctor_grade.py`, `${PRIVATE}/${grader.path}`];
}

async function startGrader(builder: Builder, built: BuiltTask, signal?: AbortSignal): Promise<Sandbox> {
  const { environment, grader } = built.task.config;
  const volume = await built.privateVolume.ensure(builder.engine);
  return Sandbox.start(builder, {
    image: built.graderImage,
    role: "grader",
    resources: environment,
    mounts: [{ volume, path: PRIVATE_MOUNT }],
    ttl: grader.timeout && grader.timeout + OVERHEAD,
    signal,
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

function runGrader(
  sandbox: Sandbox,
  built: BuiltTask,
  hasAnswer: boolean,
  signal?: AbortSignal,
): Promise<ExecResult> {
  const { grader, config } = built.task;
  const env = {
    PATH: graderPath(built.graderImage),
    PROCTOR_PRIVATE: PRIVATE,
    PROCTOR_RESULT: RESULT,
    PROCTOR_ANSWER: hasAnswer ? ANSWER : "/dev/null",
    PROCTOR_ARGS: JSON.stringify(config.grader.args),
  };
  const options = {
    user: ROOT,
    cwd: WORKSPACE,
    env,
    timeout: config.grader.timeout,
    keep: LIMITS.log,
    signal,
  };
  return sandbox.exec(commandOf(grader), options);
}

async function readGrade(
  sandbox: Sandbox,
  ran: ExecResult,
  timeout: number,
  signal?: AbortSignal,
): Promise<Grade> {
  if (ran.timedOut) {
    return ungraded(failure("grader_timeout", `The grader did not finish in ${timeout} s.${limitsHit(ran)}`));
  }
  // Even if it wrote a result: that may be a placeholder from before the crash.
  if (ran.exitCode !== 0) {
    return ungraded(
      failure("grader_crashed", `The grader ended with status ${ran.exitCode}.${limitsHit(ran)}`),
    );
  }
  await sandbox.endProcesses();
  try {
    return parseResult(await sandbox.files.read(RESULT, { user: ROOT, limit: LIMITS.result, signal }));
  } catch (error) {
    const problem = {
      not_found: "wrote nothing to $PROCTOR_RESULT",
      too_large: `wrote a result of more than ${formatBytes(LIMITS.result)}`,
      bad_request: "left something other than a file at $PROCTOR_RESULT",
    }[codeOf(error) ?? ""];
    if (!problem) throw error;
    return ungraded(failure("bad_result", `The grader ${problem}.${limitsHit(ran)}`));
  }
}

/** Grades in a container that the agent never touched. Every failure comes back as a null score. */
export async function gradeSubmission(
  builder: Builder,
  built: BuiltTask,
  submission: Submission,
  signal?: AbortSignal,
): Promise<Grade> {
  const { protect, timeout } = built.task.config.grader;
  const { answer } = submission;
  try {
    const { changes, ignored } = screenChanges(submission.changes, protect);
    await using sandbox = await startGrader(builder, built, signal);
    await placeChanges(sandbox, changes, signal);
    if (answer !== undefined) await sandbox.files.write(ANSWER, answer, { user: ROOT, signal });
    const ran = await runGrader(sandbox, built, answer !== undefined, signal);
    const log = ran.stdout + ran.stderr;
    return {
      ...(await readGrade(sandbox, ran, timeout, signal)),
      ...(ignored.length > 0 && { ignored: ignored.slice(0, 100) }),
      ...(log && { log }),
    };
  } catch (error) {
    return ungraded(failureOf(error));
  }
}
