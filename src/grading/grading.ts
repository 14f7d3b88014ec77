import type { Host } from "../engine/host.js";
import { codeOf } from "../errors.js";
import type { Ask, Shell } from "../graders/surroundings.js";
import type { BuiltTask } from "../image/built-task.js";
import { GUEST, GUEST_PROGRAMS } from "../image/guest-volume.js";
import { LIMITS } from "../limits.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { quoted } from "../shell-quote.js";
import { WORKSPACE } from "../task/task.js";

/** One grading under way: the grader's sandbox, with the submission in place. */
export interface Grading {
  sandbox: Sandbox;
  built: BuiltTask;
  host: Host;
  answer: string | undefined;
  /** What a CORAL grader finds in its task's metadata. */
  attempt: Record<string, string | undefined>;
  signal: AbortSignal | undefined;
}

/** Runs commands as the submission's user. */
export function submissionShell({ sandbox }: Grading, signal: AbortSignal | undefined): Shell {
  return {
    exec: (command, { cwd = ".", timeout }) => {
      // The submission may have removed the folder, which is then its failure and no error.
      const line = `cd -- ${quoted(cwd)} || exit\n${command}`;
      const argv = [`${GUEST_PROGRAMS}/proctor-run`, GUEST, "shell", line];
      return sandbox.exec(argv, {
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
export function judgeOf({ host }: Grading): Ask {
  return async (question, signal) =>
    (await import("../model/ask-model.js")).askModel(question, host.env, signal);
}

/** A file of the grader's sandbox, or nothing if there is none. */
export function readIfThere(
  { sandbox, signal }: Grading,
  path: string,
  limit: number,
): Promise<Buffer | undefined> {
  return sandbox.files.read(path, { user: ROOT, limit, signal }).catch((error) => {
    if (codeOf(error) !== "not_found") throw error;
    return undefined;
  });
}
