import { ProctorError } from "../errors.js";
import type { ExecResult } from "../sandbox/command.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { isInGitFolder } from "../tree/scan-folder.js";
import type { Tree } from "../tree/tree.js";

// Git runs inside the agent's sandbox and as its user. The control plane never opens an agent's repository.
function runGit(sandbox: Sandbox, script: string, message = ""): Promise<ExecResult> {
  return sandbox.exec(script, { cwd: WORKSPACE, env: { MESSAGE: message }, timeout: 120, keep: 4096 });
}

const COMMIT =
  'git add --all && git commit --quiet --allow-empty --no-verify --message "$MESSAGE" && git rev-parse HEAD';

/** Returns the commit's hash, or undefined if git fails. That is no error, because only the files are graded. */
export async function commitWorktree(sandbox: Sandbox, message: string): Promise<string | undefined> {
  return /^[0-9a-f]{40,64}$/m.exec((await runGit(sandbox, COMMIT, message)).stdout)?.[0];
}

/** Resets the worktree to the seed and applies `changes`. Its contents are committed first, so nothing is lost. */
export async function replaceWorktree(sandbox: Sandbox, changes: Tree, message: string): Promise<void> {
  const toSeed = 'git read-tree --reset -u "$(git rev-list --max-parents=0 HEAD | tail -n 1)"';
  const { exitCode, stderr } = await runGit(sandbox, `${COMMIT} && ${toSeed}`, `Before: ${message}`);
  if (exitCode !== 0)
    throw new ProctorError("conflict", `The worktree is unchanged, as git failed: ${stderr.trim()}`);
  // Links may lead anywhere, because an agent's sandbox holds nothing private.
  await sandbox.files.unpack(WORKSPACE, packTree(changes.filter(({ path }) => !isInGitFolder(path))));
  await commitWorktree(sandbox, message);
}
