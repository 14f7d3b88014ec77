import { type Computed, Grader } from "./grader.js";
import { type Shell, surroundings } from "./surroundings.js";

export interface BashParameters {
  command: string;
  /** Needed everywhere but in a task's TypeScript grader. No command ever runs on this machine. */
  sandbox?: Shell;
  cwd?: string;
  /** 600 unless given. */
  timeoutSeconds?: number;
}

const KEPT_CHARACTERS = 16_384;

/**
 * Scores 1 if a command exits with status 0 in time, and else 0.
 *
 * @example await BashGrader.grade({ command: "python3 -m unittest", sandbox, weight: 2 })
 */
export class BashGrader extends Grader<BashParameters> {
  async computeScore({
    command,
    sandbox = surroundings.shell,
    cwd,
    timeoutSeconds: timeout = 600,
  }: BashParameters): Promise<Exclude<Computed, number>> {
    if (!sandbox) throw new TypeError("BashGrader needs a `sandbox` to run its command in.");
    const { exitCode, stdout, stderr, timedOut } = await sandbox.exec(command, { cwd, timeout });
    const output = { stdout: stdout.slice(-KEPT_CHARACTERS), stderr: stderr.slice(-KEPT_CHARACTERS) };
    if (timedOut) return { value: 0, metadata: { exitCode: null, ...output, timedOut, timeout } };
    return { value: exitCode === 0 ? 1 : 0, metadata: { exitCode, ...output } };
  }
}
