import { decodeText } from "../../decode-text.js";
import type { Host } from "../../engine/host.js";
import { failure, ProctorError } from "../../errors.js";
import { BashGrader } from "../../graders/bash-grader.js";
import { Grade as Weighted } from "../../graders/combine.js";
import { containsAll, containsAny, exactMatch, f1, numericMatch } from "../../graders/comparisons.js";
import { all, any } from "../../graders/grader.js";
import { LLMJudgeGrader, VerdictError } from "../../graders/judge-grader.js";
import type { SubScoreInit } from "../../graders/sub-score.js";
import { type GraderInputs, SUBMISSION_USER } from "../../image/grader-image.js";
import { LIMITS } from "../../limits.js";
import { newId } from "../../new-id.js";
import { ROOT } from "../../sandbox/sandbox.js";
import { type Grade, ungraded } from "../../store/records.js";
import { type Check, kindOf, leavesOf, readOnlyAnswer } from "../../task/check.js";
import { extract } from "../../task/pattern.js";
import type { StepGrader, TaskImages } from "../grader.js";
import { type Grading, judgeOf, submissionShell } from "../grading.js";
import { buildWorktreeGrader } from "../worktree-grader.js";

export interface ChecksPlan {
  task: GraderInputs;
  checks: Check[];
}

/** A grading that has a sandbox only if a check needs one. */
type Checking = Pick<Grading, "task" | "host" | "answer" | "row" | "signal" | "questions"> & {
  inSandbox?: Grading;
};

/** A command that names the row may read it, and so may any submitted code that the command runs. */
const readsRow = ({ bash }: Check) => Boolean(bash?.includes("PROCTOR_ROW"));

/** Reads a file of the submission. A file that is missing, too large or not text counts as an empty answer. */
async function readText({ sandbox, signal }: Grading, path: string): Promise<string> {
  try {
    return decodeText(
      await sandbox.files.read(path, { user: SUBMISSION_USER, limit: LIMITS.answer, signal }),
      path,
    );
  } catch (error) {
    if (error instanceof ProctorError && error.blame !== "infrastructure" && error.code !== "conflict")
      return "";
    throw error;
  }
}

function compare(check: Check, text: string): number {
  const options = { caseSensitive: check.case_sensitive };
  if (check.exact_match) return exactMatch(text, check.exact_match, { normalizeText: check.normalize });
  if (check.contains_any) return containsAny(text, check.contains_any, options);
  if (check.f1) return f1(text, check.f1);
  const { numeric_match: number, tolerance } = check;
  if (number !== undefined)
    return numericMatch(text, typeof number === "string" ? BigInt(number) : number, { tolerance });
  return containsAll(text, check.contains_all ?? [check.contains as string], options);
}

async function runCommand(grading: Grading, check: Check, timeoutSeconds: number, signal: AbortSignal) {
  const { sandbox, commands, row } = grading;
  const shell = submissionShell(grading, signal);
  const file = row && readsRow(check) ? `/tmp/${newId("row")}.json` : undefined;
  if (row && file) await sandbox.files.write(file, row.json, { user: ROOT, signal });
  const scored = await new BashGrader().computeScore({
    ...{ command: check.bash as string, cwd: check.cwd, timeoutSeconds },
    sandbox: {
      exec: (command, options) =>
        shell.exec(file ? `export PROCTOR_ROW=${file}\n${command}` : command, options),
    },
  });
  await commands.endProcesses();
  if (file) await sandbox.files.write(file, "", { user: ROOT, signal });
  return scored;
}

async function evaluate(grading: Checking, checks: Check[], signal: AbortSignal): Promise<Grade> {
  // Files are read first, because a check's command could change them.
  const files = new Map<string | undefined, string>([[undefined, grading.answer ?? ""]]);
  for (const { file } of leavesOf(checks))
    if (file && !files.has(file)) files.set(file, await readText(grading.inSandbox as Grading, file));

  const inTurn = async (list: Check[]) => {
    const subscores: SubScoreInit[] = [];
    for (const check of list)
      subscores.push({ ...(await one(check)), name: check.name ?? kindOf(check), weight: check.weight });
    return subscores;
  };
  const one = async (check: Check): Promise<Omit<SubScoreInit, "name">> => {
    const whole = files.get(check.file) ?? "";
    const text = check.extract ? (extract(whole, check.extract) ?? "") : whole;
    if (check.any) return any(1, await inTurn(check.any));
    if (check.all) return all(1, await inTurn(check.all));
    if (check.judge) {
      const { model, question = (grading.row ?? grading.task).prompt } = check;
      return new LLMJudgeGrader().computeScore({
        answer: text,
        criteria: check.judge,
        model,
        question,
        ask: judgeOf(grading),
        signal,
      });
    }
    if (!check.bash)
      return {
        value: compare(check, text),
        ...(check.extract && { metadata: { extracted: text.slice(0, 200) } }),
      };
    // Each command gets a share of the grader's time, so that a submission that hangs fails its check and is scored.
    const timeoutSeconds = check.timeout ?? ((grading.task.config.grader.timeout * 0.9) / commands || 600);
    return runCommand(grading.inSandbox as Grading, check, timeoutSeconds, signal);
  };
  const commands = leavesOf(checks).filter(({ bash }) => bash).length;
  const { score, subscores } = Weighted.fromSubscores(await inTurn(checks));
  return { score, subscores: subscores.map((subscore) => ({ ...subscore })) };
}

async function runChecks(grading: Checking, checks: Check[]): Promise<Grade> {
  const { timeout } = grading.task.config.grader;
  const deadline = timeout ? AbortSignal.timeout(Math.ceil(timeout * 1000)) : undefined;
  try {
    return await evaluate(
      grading,
      grading.row?.checks ?? checks,
      AbortSignal.any([deadline, grading.signal].filter((each) => each !== undefined)),
    );
  } catch (error) {
    if (deadline?.aborted)
      return ungraded(failure("grader_timeout", `The checks did not finish in ${timeout} s.`));
    if (error instanceof VerdictError) return ungraded(failure("bad_result", error.message));
    throw error;
  }
}

/** Grades an answer in this process, by checks that read nothing else. */
export function answerOnlyGrader({ task, checks }: ChecksPlan, host: Host): StepGrader {
  return {
    isolation: "strict",
    grade: async ({ answer }, { row, signal }) => ({
      grade: await runChecks({ task, host, answer, row, signal, questions: [] }, checks),
      logs: [],
    }),
  };
}

/** Grades by a list of checks, one after another. Only their commands run in a sandbox. */
export async function build(plan: ChecksPlan, images: TaskImages): Promise<StepGrader> {
  const { task, checks } = plan;
  const { workspace, grader } = task.config;
  if (readOnlyAnswer(checks) && workspace.snapshot === "worktree" && !grader.live)
    return answerOnlyGrader(plan, images.host.engine.host);
  return buildWorktreeGrader(task, images, async (grading) => {
    const grade = await runChecks({ ...grading, inSandbox: grading }, checks);
    const exposesRow = grading.row && grader.isolation === "strict" && leavesOf(checks).some(readsRow);
    // A command that runs out of memory or processes only fails its check.
    return {
      grade: exposesRow ? { ...grade, isolation: "user" } : grade,
      logs: [],
      hitLimit: grade.error?.code === "grader_timeout",
    };
  });
}
