import { decodeText } from "../../decode-text.js";
import { failure, ProctorError } from "../../errors.js";
import { BashGrader } from "../../graders/bash-grader.js";
import { Grade as Weighted } from "../../graders/combine.js";
import { containsAll, containsAny, exactMatch, f1, numericMatch } from "../../graders/comparisons.js";
import { all, any } from "../../graders/grader.js";
import { LLMJudgeGrader, VerdictError } from "../../graders/judge-grader.js";
import type { SubScoreInit } from "../../graders/sub-score.js";
import { type GraderInputs, SUBMISSION_USER } from "../../image/grader-image.js";
import { LIMITS } from "../../limits.js";
import { type Grade, ungraded } from "../../store/records.js";
import { type Check, kindOf, leavesOf } from "../../task/check.js";
import type { StepGrader, TaskImages } from "../grader.js";
import { type Grading, judgeOf, submissionShell } from "../grading.js";
import { buildWorktreeGrader } from "../worktree-grader.js";

export interface ChecksPlan {
  task: GraderInputs;
  checks: Check[];
}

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
  if (check.numeric_match !== undefined)
    return numericMatch(text, check.numeric_match, { tolerance: check.tolerance });
  return containsAll(text, check.contains_all ?? [check.contains as string], options);
}

async function evaluate(grading: Grading, checks: Check[], signal: AbortSignal): Promise<Grade> {
  // Files are read first, because a check's command could change them.
  const files = new Map<string | undefined, string>([[undefined, grading.answer ?? ""]]);
  for (const { file } of leavesOf(checks))
    if (file && !files.has(file)) files.set(file, await readText(grading, file));

  const inTurn = async (list: Check[]) => {
    const subscores: SubScoreInit[] = [];
    for (const check of list)
      subscores.push({ ...(await one(check)), name: check.name ?? kindOf(check), weight: check.weight });
    return subscores;
  };
  const one = async (check: Check): Promise<Omit<SubScoreInit, "name">> => {
    const text = files.get(check.file) ?? "";
    if (check.any) return any(1, await inTurn(check.any));
    if (check.all) return all(1, await inTurn(check.all));
    if (check.judge) {
      const { model, question = grading.task.prompt } = check;
      return new LLMJudgeGrader().computeScore({
        answer: text,
        criteria: check.judge,
        model,
        question,
        ask: judgeOf(grading),
        signal,
      });
    }
    if (!check.bash) return { value: compare(check, text) };
    const sandbox = submissionShell(grading, signal);
    // Each command gets a share of the grader's time, so that a submission that hangs fails its check and is scored.
    const timeoutSeconds = check.timeout ?? ((grading.task.config.grader.timeout * 0.9) / commands || 600);
    const scored = await new BashGrader().computeScore({
      command: check.bash,
      cwd: check.cwd,
      timeoutSeconds,
      sandbox,
    });
    await grading.commands.endProcesses();
    return scored;
  };
  const commands = leavesOf(checks).filter(({ bash }) => bash).length;
  const { score, subscores } = Weighted.fromSubscores(await inTurn(checks));
  return { score, subscores: subscores.map((subscore) => ({ ...subscore })) };
}

async function runChecks(grading: Grading, checks: Check[]): Promise<Grade> {
  const { timeout } = grading.task.config.grader;
  const deadline = timeout ? AbortSignal.timeout(Math.ceil(timeout * 1000)) : undefined;
  try {
    return await evaluate(
      grading,
      checks,
      AbortSignal.any([deadline, grading.signal].filter((each) => each !== undefined)),
    );
  } catch (error) {
    if (deadline?.aborted)
      return ungraded(failure("grader_timeout", `The checks did not finish in ${timeout} s.`));
    if (error instanceof VerdictError) return ungraded(failure("bad_result", error.message));
    throw error;
  }
}

/** Grades a worktree by a list of checks, one after another. Only their commands run in the sandbox. */
export function build({ task, checks }: ChecksPlan, images: TaskImages): Promise<StepGrader> {
  return buildWorktreeGrader(task, images, async (grading) => {
    const grade = await runChecks(grading, checks);
    // A command that runs out of memory or processes only fails its check.
    return { grade, logs: [], hitLimit: grade.error?.code === "grader_timeout" };
  });
}
