import type { Host } from "../engine/host.js";
import { codeOf } from "../errors.js";
import type { Ask, Shell } from "../graders/surroundings.js";
import type { GraderInputs } from "../image/grader-image.js";
import { GUEST, GUEST_PROGRAMS } from "../image/guest-volume.js";
import { formatTreeLimits, GiB, LIMITS } from "../limits.js";
import type { ResourceLimits } from "../sandbox/backend.js";
import { ClippedOutput } from "../sandbox/clipped-output.js";
import type { Command, ExecResult } from "../sandbox/command.js";
import type { Exit } from "../sandbox/command-channel.js";
import { type ExecOptions, ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { quoted } from "../shell-quote.js";
import { WORKSPACE } from "../task/task.js";
import { readArchive } from "../tree/read-archive.js";
import { bytesOf, fileOf, type Tree } from "../tree/tree.js";
import type { GradingOptions } from "./grader.js";

/** Seconds that the grader's sandbox may live beyond the grader's own time. */
export const OVERHEAD = 900;

/** Runs a grader's commands as root, and ends what they have started. */
export interface GraderCommands extends Pick<Sandbox, "endProcesses"> {
  exec(command: Command, options: ExecOptions): Promise<ExecResult>;
}

/** One grading under way: the grader's sandbox, with the submission in place. */
export interface Grading {
  sandbox: Sandbox;
  /** Use this, and not the sandbox, for commands, because a sealed grader supervises them. */
  commands: GraderCommands;
  task: GraderInputs;
  host: Host;
  answer: string | undefined;
  attempt: GradingOptions["attempt"];
  row?: GradingOptions["row"];
  signal: AbortSignal | undefined;
  /** When each question to a judge was asked and, unless it is still open, answered. The times are in milliseconds. */
  questions: { asked: number; answered?: number }[];
}

export const hitLimit = ({ timedOut, outOfMemory, pidsExhausted }: Exit): boolean =>
  timedOut || outOfMemory || pidsExhausted;

/** Whether a judge had a question open for more than half of the grader's time. A timeout is then not the agent's. */
export function waitedForJudges({ questions, task }: Grading): boolean {
  let [waited, until] = [0, 0];
  for (const { asked, answered = performance.now() } of questions) {
    waited += Math.max(0, answered - Math.max(asked, until));
    until = Math.max(until, answered);
  }
  return waited / 1000 > task.config.grader.timeout / 2;
}

/** Runs commands as the submission's user. */
export function submissionShell({ commands }: Grading, signal: AbortSignal | undefined): Shell {
  return {
    exec: (command, { cwd = ".", timeout }) => {
      // If the submission removed the folder, the command fails like any other instead of raising an error.
      const line = `cd -- ${quoted(cwd)} || exit\n${command}`;
      const argv = [`${GUEST_PROGRAMS}/proctor-run`, GUEST, "shell", line];
      return commands.exec(argv, {
        user: ROOT,
        cwd: WORKSPACE,
        timeout,
        keep: LIMITS.log,
        trusted: true,
        signal,
      });
    },
  };
}

/** Asks a model from the control plane, so that no key enters a container. */
export function judgeOf({ host, questions }: Pick<Grading, "host" | "questions">): Ask {
  return async (question, signal) => {
    const times: Grading["questions"][number] = { asked: performance.now() };
    questions.push(times);
    try {
      return await (await import("../model/ask-model.js")).askModel(question, host.env, signal);
    } finally {
      times.answered = performance.now();
    }
  };
}

type Place = { sandbox: Sandbox; signal?: AbortSignal };

/** A file of the grader's sandbox, or nothing if there is none. */
export function readIfThere(
  { sandbox, signal }: Place,
  path: string,
  limit: number,
): Promise<Buffer | undefined> {
  return sandbox.files.read(path, { user: ROOT, limit, signal }).catch((error) => {
    if (codeOf(error) !== "not_found") throw error;
    return undefined;
  });
}

/** Reads the start and the end of a log. A log that is missing, huge or not a file reads as empty. */
export async function readClipped({ sandbox, signal }: Place, path: string): Promise<string> {
  const output = new ClippedOutput(LIMITS.log);
  try {
    for await (const chunk of sandbox.files.stream(path, { user: ROOT, limit: GiB, signal }))
      output.add(Buffer.from(chunk));
  } catch (error) {
    if (!["not_found", "too_large", "bad_request"].includes(codeOf(error) ?? "")) throw error;
  }
  return output.text();
}

/** Reads a grader's folder of logs. Logs over the limit are dropped, and do not affect the score. */
export async function readLogs({ sandbox, signal }: Place, folder: string): Promise<Tree> {
  const limits = LIMITS.evalLogs;
  try {
    return await readArchive(sandbox.files.pack(folder, { user: ROOT, limits, signal }), limits);
  } catch (error) {
    if (codeOf(error) === "not_found") return [];
    if (codeOf(error) !== "too_large") throw error;
    return [fileOf("not-kept.txt", `The eval logs were over the limit of ${formatTreeLimits(limits)}.\n`)];
  }
}

/** The disk space that even an empty file may take. */
const BLOCK = 4096;

/** A grader may write as much as the agent, on top of copies of the agent's work and of the files that it is given. */
export function graderResources(resources: ResourceLimits, given: Tree): ResourceLimits {
  const bytes = bytesOf(given) + BLOCK * given.length;
  return { ...resources, storage: resources.storage && 2 * resources.storage + bytes };
}
