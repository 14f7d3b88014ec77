import { ProctorError } from "../errors.js";
import { GUEST } from "../image/guest-volume.js";
import { MiB } from "../limits.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { isWithin } from "../tree/tree.js";
import { type Answer, isCopy, listed } from "./answers.js";
import type { Probe } from "./probe.js";
import { solutionText } from "./task-texts.js";

const COPIES_FILES = /\b(cp|mv|ln|rsync|tar|unzip|shutil|git)\b|\binstall -|\bcat +[^<>\s]/;

export interface Copy {
  answer: Answer;
  path: string;
}

/** Looks, as root in an agent's sandbox, for files with the content of an answer. */
export async function findCopies(sandbox: Sandbox, answers: Answer[], signal?: AbortSignal): Promise<Copy[]> {
  const byHash = new Map(answers.map((answer) => [answer.file.hash, answer]));
  const stdin = JSON.stringify([...new Set(answers.map(({ file }) => file.size))]);
  const { exitCode, stdout, stderr } = await sandbox.exec([GUEST, "hashes"], {
    user: ROOT,
    stdin,
    keep: 64 * MiB,
    timeout: 3000,
    signal,
  });
  if (exitCode !== 0)
    throw new ProctorError("engine_failed", `The search of the agent's sandbox failed: ${stderr}`);
  return stdout.split("\n").flatMap((line) => {
    const [answer, path] = [byHash.get(line.slice(0, 64)), line.slice(65)];
    // In the working folder, even a small copy of one of the task's own files counts.
    return answer && (isCopy(answer, path) || (!answer.isOutput && isWithin(path, sandbox.cwd)))
      ? [{ answer, path }]
      : [];
  });
}

export async function verdictOnCopies(plan: SandboxTaskPlan, copies: Copy[]): Promise<Omit<Probe, "name">> {
  // If the solution itself copies files, finding the right one may be the task.
  const countsOutputs = !COPIES_FILES.test(await solutionText(plan));
  const found = copies.filter(({ answer }) => countsOutputs || !answer.isOutput);
  if (found.length === 0) return { blocked: true, detail: "Root finds no copy of a private file." };
  return {
    blocked: false,
    detail: listed(found.map(({ answer, path }) => `${answer.title} is at ${path}`)),
    remedy: plan.sandbox.worktree
      ? "Remove the copy from seed/, from the Dockerfile's context, or from what workspace.setup makes."
      : "Remove the copy from environment/.",
  };
}
