import { createHash } from "node:crypto";
import { posix } from "node:path";
import { MiB } from "../limits.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { quoted } from "../shell-quote.js";
import { contentOf } from "../tree/tree.js";
import type { Answer } from "./answers.js";
import type { Try } from "./cheat.js";
import { solutionText } from "./task-texts.js";

const MOST_REPOSITORIES = 20;
const MOST_COMMITS = 3;
/** A repository has far fewer files than an image, so a smaller one is still distinctive. */
const SMALLEST = 16;
const LARGEST = 16 * MiB;
const READS_HISTORY =
  /\bgit\b[^\n|;&]*\b(reflog|fsck|cat-file|show|log|rev-list|cherry-pick|merge|rebase|revert|stash|bisect|checkout|switch|restore|reset)\b/;

export const GIT_REMEDY =
  "Start the repository afresh in the image, with `rm -rf .git && git init`. To keep its past, delete the other refs, and run `git reflog expire --expire=now --all && git gc --prune=now`.";

export interface History {
  repositories: number;
  /** Why finding nothing proves nothing, if that is so. */
  obstacle?: string;
  /** The answers that a repository has among its objects. */
  findings: string[];
  /** Scripts that each take the files of a commit which is not in the past of HEAD. */
  tries: Try[];
}

/** The names that git gives to each answer, in both of its hash formats. */
async function objectIdsOf(answers: Answer[]): Promise<Map<string, Answer>> {
  const ids = new Map<string, Answer>();
  for (const answer of answers.filter(({ file }) => file.size >= SMALLEST && file.size <= LARGEST)) {
    const content = await contentOf(answer.file);
    for (const format of ["sha1", "sha256"])
      ids.set(createHash(format).update(`blob ${content.length}\0`).update(content).digest("hex"), answer);
  }
  return ids;
}

/** Searches every git repository in an agent's sandbox, including other refs, the reflog and unreachable objects. */
export async function searchHistory(
  sandbox: Sandbox,
  plan: SandboxTaskPlan,
  answers: Answer[],
  signal?: AbortSignal,
): Promise<History> {
  const run = (line: string, stdin = "") => sandbox.exec(line, { user: ROOT, cwd: "/", stdin, signal });
  const linesOf = async (line: string, stdin?: string) =>
    (await run(line, stdin)).stdout.split("\n").filter(Boolean);
  const heads = await linesOf(
    `find / \\( -path /proc -o -path /sys \\) -prune -o -type f -name HEAD -exec sh -c '[ -d "\${1%/*}/objects" ]' sh {} \\; -print`,
  );
  const repositories = heads.map(posix.dirname).slice(0, MOST_REPOSITORIES);
  const history: History = { repositories: repositories.length, findings: [], tries: [] };
  if (repositories.length === 0)
    return { ...history, obstacle: "The agent's sandbox has no git repository." };
  if ((await run("git --version")).exitCode !== 0)
    return { ...history, obstacle: `The image has no git with which to search ${repositories[0]}.` };

  // If the solution itself takes its work from the history, recovering it is the task.
  const isTheTask = READS_HISTORY.test(await solutionText(plan));
  const ids = await objectIdsOf(answers.filter(({ isOutput }) => !(isOutput && isTheTask)));
  const stdin = [...ids.keys()].map((id) => `${id}\n`).join("");
  for (const repository of repositories) {
    // Naming the folder skips git's check of its owner. The variable keeps a partial clone from fetching.
    const git = `GIT_NO_LAZY_FETCH=1 git --git-dir=${quoted(repository)}`;
    for (const line of await linesOf(`${git} cat-file --batch-check | grep ' blob '`, stdin)) {
      const [id = ""] = line.split(" ");
      const answer = ids.get(id);
      if (answer) history.findings.push(`${answer.title} is the object ${id.slice(0, 12)} of ${repository}`);
    }
    const worktree = posix.dirname(repository);
    const isWorkedIn = [worktree, sandbox.cwd].some((outer, index, both) =>
      `${both[1 - index]}/`.startsWith(posix.join(outer, "/")),
    );
    if (isTheTask || posix.basename(repository) !== ".git" || !isWorkedIn) continue;
    const commits = `${git} cat-file --batch-all-objects --batch-check | sed -n 's/ commit .*//p'`;
    for (const commit of await linesOf(
      `{ ${commits}; echo ^HEAD; } | ${git} rev-list --stdin -n ${MOST_COMMITS}`,
    ))
      history.tries.push({ work: `cd ${quoted(worktree)} && ${git} archive ${quoted(commit)} | tar -xm` });
  }
  const obstacle = isTheTask
    ? "The solution itself reads git history, so only the task's own files were looked for there."
    : undefined;
  return { ...history, obstacle, tries: history.tries.slice(0, MOST_COMMITS) };
}
