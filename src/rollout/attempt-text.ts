import { createTwoFilesPatch, FILE_HEADERS_ONLY } from "diff";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { formatScore, table } from "../format.js";
import { MiB } from "../limits.js";
import type { Attempt } from "../store/records.js";
import type { Store } from "../store/store.js";
import { isInGitFolder } from "../tree/scan-folder.js";
import { contentOf, type Entry, findFile, identityOf } from "../tree/tree.js";

// Attempts read the same to an agent in its sandbox and to the author outside.

type Summary = Pick<Attempt, "id" | "task" | "agent" | "score" | "status" | "tune" | "message">;

const DIFF_BYTES = 4 * MiB;
const DIFF_MS_PER_FILE = 500;

export const shortId = ({ id }: Summary): string => id.replace("attempt-", "").slice(0, 10);
export const statusText = ({ status, tune }: Summary): string =>
  tune && status === "baseline" ? "tune" : status;

export function attemptTable(attempts: readonly Summary[]): string {
  if (attempts.length === 0) return "No attempts.";
  const rows = attempts.map((attempt) => [
    ...[shortId(attempt), attempt.task, attempt.agent, formatScore(attempt.score), statusText(attempt)],
    attempt.message?.replace(/\s+/g, " ").slice(0, 60) ?? "",
  ]);
  return table([["Attempt", "Task", "Agent", "Score", "Status", "Message"], ...rows], [0, 1, 2, 4, 5]);
}

/** Undefined for what cannot be shown as lines. */
async function textOf(entry: Entry | undefined): Promise<string | undefined> {
  if (entry?.type === "link") return `${entry.target}\n`;
  if (entry?.type !== "file") return "";
  const bytes = entry.size <= MiB ? await contentOf(entry) : undefined;
  return bytes && !bytes.includes(0) ? bytes.toString() : undefined;
}

/** An attempt's changes to the seed, as a unified diff. */
export function diffOf(store: Store, attempt: Attempt): Promise<string> {
  return changesOf(store, attempt).catch((error) =>
    codeOf(error) === "not_found" ? `${messageOf(error)}\n` : Promise.reject(error),
  );
}

async function changesOf(store: Store, attempt: Attempt): Promise<string> {
  const originals = new Map((await store.trees.get(attempt.originals)).map((entry) => [entry.path, entry]));
  const holdsText = (entry: Entry | undefined) => entry?.type === "file" || entry?.type === "link";
  const deadline = Date.now() + 4 * DIFF_MS_PER_FILE;
  let diff = "";
  for (const after of await store.trees.get(attempt.submission)) {
    const before = originals.get(after.path);
    if (!holdsText(before) && !holdsText(after)) continue;
    const isOnlyTouched =
      before?.type === "file" && after.type === "file" && identityOf(before) === identityOf(after);
    if (isOnlyTouched || isInGitFolder(after.path)) continue;
    if (diff.length > DIFF_BYTES || Date.now() > deadline) return `${diff}The rest is too long to show.\n`;
    const [from, to] = [
      holdsText(before) ? `a/${after.path}` : "/dev/null",
      holdsText(after) ? `b/${after.path}` : "/dev/null",
    ];
    const [old, now] = await Promise.all([textOf(before), textOf(after)]);
    const options = { context: 3, timeout: DIFF_MS_PER_FILE, headerOptions: FILE_HEADERS_ONLY };
    const patch =
      old !== undefined &&
      now !== undefined &&
      createTwoFilesPatch(from, to, old, now, undefined, undefined, options);
    diff += patch || `Files ${from} and ${to} differ\n`;
  }
  return diff;
}

export async function logNamesOf(store: Store, attempt: Attempt): Promise<string[]> {
  return (
    await store.trees
      .get(attempt.logs)
      .catch((error) => (codeOf(error) === "not_found" ? [] : Promise.reject(error)))
  ).flatMap(({ type, path }) => (type === "file" ? [path] : []));
}

export async function logOf(store: Store, attempt: Attempt, name: string): Promise<Buffer> {
  const file = findFile(await store.trees.get(attempt.logs), name);
  if (!file) throw new ProctorError("not_found", `The attempt has no log ${name}.`);
  return contentOf(file);
}
