import { codeOf, failure } from "../../errors.js";
import { formatBytes, LIMITS } from "../../limits.js";
import { type ExecResult, limitsHit } from "../../sandbox/command.js";
import type { Sandbox } from "../../sandbox/sandbox.js";
import { type Grade, ungraded } from "../../store/records.js";
import type { Graded } from "../grader.js";
import { hitLimit, readClipped, readIfThere, readLogs } from "../grading.js";
import { parseReward, REWARD_FILES } from "../reward-file.js";
import { LOGS, TESTS } from "../test-folders.js";
import type { TestScriptPlan } from "./plan.js";

export const SCRIPT = `${TESTS}/test.sh`;
const OUTPUT = `${LOGS.verifier}/test-stdout.txt`;
/** The shell line that runs the tests. */
export const RUN_TESTS = `(${SCRIPT}) > ${OUTPUT} 2>&1`;

export function runScript(sandbox: Sandbox, { user, env, timeout }: TestScriptPlan, signal?: AbortSignal) {
  return sandbox.exec(RUN_TESTS, {
    user: user ?? (sandbox.plan.image.user || "0"),
    env,
    timeout,
    keep: LIMITS.log,
    signal,
  });
}

/** The script's exit status is ignored if it wrote a reward, because failing tests exit with a non-zero status. */
async function readReward(
  place: { sandbox: Sandbox; signal?: AbortSignal },
  ran: ExecResult,
  timeout: number,
  chosen: string | undefined,
): Promise<Grade> {
  const fail = (code: Parameters<typeof failure>[0], what: string) =>
    ungraded(failure(code, `test.sh ${what}.${limitsHit(ran)}`));
  if (ran.timedOut) return fail("grader_timeout", `did not finish in ${timeout} s`);
  for (const file of REWARD_FILES) {
    try {
      const bytes = await readIfThere(place, `${LOGS.verifier}/${file}`, LIMITS.result);
      if (bytes) return parseReward(bytes, file, chosen);
    } catch (error) {
      if (codeOf(error) === "too_large")
        return fail("bad_result", `wrote a ${file} of more than ${formatBytes(LIMITS.result)}`);
      if (codeOf(error) === "bad_request")
        return fail("bad_result", `left something other than a file at ${file}`);
      throw error;
    }
  }
  return ran.exitCode === 0
    ? fail("bad_result", `wrote no reward.txt or reward.json in ${LOGS.verifier}`)
    : fail("grader_crashed", `ended with status ${ran.exitCode}, and wrote no reward`);
}

/** Reads what a script that has ended left in its sandbox. */
export async function readOutcome(
  place: { sandbox: Sandbox; signal?: AbortSignal },
  ran: ExecResult,
  { timeout, reward }: TestScriptPlan,
): Promise<Graded> {
  const [grade, output, logs] = await Promise.all([
    readReward(place, ran, timeout, reward),
    readClipped(place, OUTPUT),
    readLogs(place, LOGS.verifier),
  ]);
  return { grade: { ...grade, log: output + ran.stdout + ran.stderr }, logs, hitLimit: hitLimit(ran) };
}
