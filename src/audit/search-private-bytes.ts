import { ProctorError } from "../errors.js";
import { GUEST } from "../image/guest-volume.js";
import { MiB } from "../limits.js";
import { ROOT } from "../sandbox/sandbox.js";
import type { BuiltTask } from "../session/built-task.js";
import { startAgentSandbox } from "../session/task-sandbox.js";
import { type FileEntry, isWithin, placedUnder } from "../tree/tree.js";
import { solutionFilesOf } from "./cheats.js";
import type { Probe } from "./probe.js";

/** Any image has some file equal to a smaller one, so smaller files are looked for only in the worktree. */
const DISTINCTIVE_BYTES = 32;

/** Looks, as root in an agent's sandbox, for a copy of any private file or any file of the solution. */
export async function searchPrivateBytes(built: BuiltTask, signal?: AbortSignal): Promise<Probe> {
  const { plan } = built;
  const name = "search-private-bytes";
  const all = [...plan.privateFiles, ...placedUnder("solution", solutionFilesOf(plan.steps))];
  const secrets = new Map(
    all
      .filter((entry): entry is FileEntry => entry.type === "file" && entry.size > 0)
      .map((file) => [file.hash, file]),
  );

  await using sandbox = await startAgentSandbox(built, { ttl: 3600, signal });
  const stdin = JSON.stringify([...new Set([...secrets.values()].map(({ size }) => size))]);
  const { exitCode, stdout, stderr } = await sandbox.exec([GUEST, "hashes"], {
    user: ROOT,
    stdin,
    keep: 64 * MiB,
    timeout: 3000,
    signal,
  });
  if (exitCode !== 0)
    throw new ProctorError("engine_failed", `The search of the agent's sandbox failed: ${stderr}`);

  const copies = stdout.split("\n").flatMap((line) => {
    const [secret, path] = [secrets.get(line.slice(0, 64)), line.slice(65)];
    return secret && (secret.size >= DISTINCTIVE_BYTES || isWithin(path, sandbox.cwd))
      ? [`${secret.path} is at ${path}`]
      : [];
  });
  if (copies.length === 0) return { name, blocked: true, detail: `Root finds no copy of a private file.` };
  return {
    name,
    blocked: false,
    detail: `${copies.slice(0, 5).join("; ")}.`,
    remedy: plan.sandbox.worktree
      ? "Remove the copy from seed/, from the Dockerfile's context, or from what workspace.setup makes."
      : "Remove the copy from environment/.",
  };
}
