import type { Sandbox } from "../sandbox/sandbox.js";
import { SOLUTION } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { findFile, type Tree } from "../tree/tree.js";

/** Copies a solution into a sandbox. It returns a line for the shell, which also runs a script that has no #! line. */
export async function placeSolution(sandbox: Sandbox, solution: Tree, signal?: AbortSignal): Promise<string> {
  const script = findFile(solution, "solve.sh");
  const executable = solution.map((entry) => (entry === script ? { ...script, mode: 0o755 } : entry));
  await sandbox.files.unpack(SOLUTION, packTree(executable), { owner: sandbox.user, signal });
  return `${SOLUTION}/solve.sh`;
}
