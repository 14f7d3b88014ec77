import { codeOf, failure } from "../../errors.js";
import type { Image } from "../../image/build-image.js";
import {
  GRADER_NODE,
  GRADER_SCRATCH,
  GRADER_SOURCE,
  GRADER_VENV,
  type GraderInputs,
  type GraderSoftware,
} from "../../image/grader-image.js";
import { GUEST_PROGRAMS, PYTHON_KIT } from "../../image/guest-volume.js";
import { variablesOf } from "../../image/variables.js";
import { formatBytes, LIMITS } from "../../limits.js";
import { DEFAULT_PATH } from "../../sandbox/backend.js";
import { type Command, type ExecResult, limitsHit } from "../../sandbox/command.js";
import { ROOT } from "../../sandbox/sandbox.js";
import { type Grade, ungraded } from "../../store/records.js";
import { BUNDLE, PRIVATE, WORKSPACE } from "../../task/task.js";
import { isWithin } from "../../tree/tree.js";
import type { Graded, StepGrader, TaskImages } from "../grader.js";
import { answerGrader } from "../grader-calls.js";
import { type Grading, hitLimit, readClipped, readIfThere, readLogs } from "../grading.js";
import { withKitNotes } from "../kit-notes.js";
import { parseResult } from "../result-file.js";
import { buildWorktreeGrader } from "../worktree-grader.js";

export const RESULT = `${GRADER_SCRATCH}/result`;
const ANSWER = `${GRADER_SCRATCH}/answer`;
const ROW = `${GRADER_SCRATCH}/row.json`;
const NOTES = `${GRADER_SCRATCH}/notes`;
const CALLS = `${GRADER_SCRATCH}/calls`;
/** This file holds what imported submissions print, and the tracebacks of harnesses. */
const KIT_LOG = `${GRADER_SCRATCH}/log`;

const EVAL_LOGS = `${GRADER_SCRATCH}/public/eval_logs${WORKSPACE}`;

type Program =
  | { language: "shell"; command: string }
  /** The bundle in the task's `graderSource`. */
  | { language: "node" }
  /** A class that the Python kit loads and runs. An empty entrypoint stands for eval/grader.py. */
  | { language: "python"; entrypoint: string };

export interface ProgramPlan {
  task: GraderInputs;
  program: Program;
}

function softwareOf({ graderSource }: GraderInputs, { language }: Program): GraderSoftware | undefined {
  if (language === "node") return "node";
  return language === "python" && graderSource.length > 0 ? "venv" : undefined;
}

/** The image's search paths without the worktree, so that nothing in it is taken for a program or a library. */
function safeSearchPaths(variables: Record<string, string>): Record<string, string> {
  const isSafe = (folder: string) => folder.startsWith("/") && !isWithin(folder, WORKSPACE);
  const paths = Object.entries({ PATH: DEFAULT_PATH, ...variables }).filter(([name]) =>
    /^(PYTHON|NODE_|LD_LIBRARY_|CLASS)?PATH$/.test(name),
  );
  return Object.fromEntries(paths.map(([name, value]) => [name, value.split(":").filter(isSafe).join(":")]));
}

function environmentOf(
  { task, answer, attempt, row }: Grading,
  program: Program,
  agent: Image,
): Record<string, string> {
  const variables = variablesOf(agent);
  const safe = safeSearchPaths(variables);
  const joined = (...folders: (string | false | undefined)[]) => folders.filter(Boolean).join(":");
  return {
    ...safe,
    PATH: joined(GUEST_PROGRAMS, softwareOf(task, program) === "venv" && `${GRADER_VENV}/bin`, safe.PATH),
    // The kit's sitecustomize.py guards every Python that the grader starts.
    PYTHONPATH: joined(PYTHON_KIT, safe.PYTHONPATH),
    PROCTOR_PYTHONPATH: variables.PYTHONPATH ?? "",
    PROCTOR_TASK_PATH: safe.PATH ?? "",
    PROCTOR_ISOLATION: task.config.grader.isolation,
    PROCTOR_PRIVATE: PRIVATE,
    PROCTOR_RESULT: RESULT,
    PROCTOR_ANSWER: answer === undefined ? "/dev/null" : ANSWER,
    ...(row && { PROCTOR_ROW: ROW }),
    PROCTOR_ARGS: JSON.stringify(task.config.grader.args),
    ...(program.language === "shell" && { PROCTOR_COMMAND: program.command }),
    ...(program.language === "python" && {
      PROCTOR_ENTRYPOINT: program.entrypoint,
      PROCTOR_ATTEMPT: JSON.stringify(attempt),
    }),
    ...(program.language === "node" && { PROCTOR_CALLS: CALLS, PROCTOR_NOTES: NOTES }),
  };
}

function commandOf(program: Program): Command {
  // The command is passed in a variable, because any user can read a command line in /proc.
  if (program.language === "shell") return 'eval "$PROCTOR_COMMAND"';
  if (program.language === "node") return [GRADER_NODE, "--enable-source-maps", `${GRADER_SOURCE}/${BUNDLE}`];
  return ["python3", "-c", "from proctor_kit.grade import main; main()"];
}

async function readResult(
  grading: Grading,
  ran: ExecResult,
  read: (path: string) => Promise<Buffer | undefined>,
): Promise<Grade> {
  const fail = (code: Parameters<typeof failure>[0], what: string) =>
    ungraded(failure(code, `The grader ${what}.${limitsHit(ran)}`));
  if (ran.timedOut)
    return fail("grader_timeout", `did not finish in ${grading.task.config.grader.timeout} s`);
  // A result that it wrote is ignored, because that may be a placeholder from before the crash.
  if (ran.exitCode !== 0) return fail("grader_crashed", `ended with status ${ran.exitCode}`);
  try {
    const bytes = await read(RESULT);
    return bytes ? parseResult(bytes) : fail("bad_result", "wrote nothing to $PROCTOR_RESULT");
  } catch (error) {
    if (codeOf(error) === "too_large")
      return fail("bad_result", `wrote a result of more than ${formatBytes(LIMITS.result)}`);
    if (codeOf(error) === "bad_request")
      return fail("bad_result", "left something other than a file at $PROCTOR_RESULT");
    throw error;
  }
}

/** Runs a grader that is a program in the sandbox, ends all that it started, and reads its result. */
async function runProgram(grading: Grading, program: Program, agent: Image): Promise<Omit<Graded, "logs">> {
  const { sandbox, commands, task, answer, signal } = grading;
  if (answer !== undefined) await sandbox.files.write(ANSWER, answer, { user: ROOT, signal });
  if (grading.row) await sandbox.files.write(ROW, grading.row.json, { user: ROOT, signal });
  using calls = program.language === "node" ? answerGrader(grading, CALLS) : undefined;
  const { timeout } = task.config.grader;
  const env = environmentOf(grading, program, agent);
  const ran = await commands.exec(commandOf(program), {
    user: ROOT,
    cwd: WORKSPACE,
    env,
    timeout,
    keep: LIMITS.log,
    trusted: task.config.grader.isolation !== "none",
    signal,
  });
  const peeked = await commands.endProcesses([RESULT, NOTES, KIT_LOG]);
  const read = async (path: string) =>
    path in peeked ? (peeked[path] ?? undefined) : readIfThere(grading, path, LIMITS.result);

  const [result, notes, kitLog] = await Promise.all([
    calls?.failure ? ungraded(calls.failure) : readResult(grading, ran, read),
    read(NOTES),
    KIT_LOG in peeked ? String(peeked[KIT_LOG] ?? "") : readClipped(grading, KIT_LOG),
  ]);
  const log = kitLog + ran.stdout + ran.stderr;
  const grade = withKitNotes({ ...result, ...(log && { log }) }, task, notes?.toString() ?? "");
  return { grade, hitLimit: hitLimit(ran) };
}

/** Grades a worktree with a program that writes its result to the file `$PROCTOR_RESULT`. */
export function build({ task, program }: ProgramPlan, images: TaskImages): Promise<StepGrader> {
  const run = async (grading: Grading) => ({
    ...(await runProgram(grading, program, images.agent)),
    logs: program.language === "python" ? await readLogs(grading, EVAL_LOGS) : [],
  });
  return buildWorktreeGrader(task, images, run, softwareOf(task, program));
}
