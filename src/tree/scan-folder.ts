import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { lstat, readdir, readlink } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import pLimit from "p-limit";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { formatTreeLimits, LIMITS, type TreeLimits } from "../limits.js";
import { type Entry, sorted, type Tree } from "./tree.js";

export const GIT_FOLDER = ".git";

/** Left out of tasks and submissions: history can hold the answer, and byte code can belie its source. */
export const LEFT_OUT = [GIT_FOLDER, "__pycache__"];

export const isInGitFolder = (path: string): boolean => path.split("/").includes(GIT_FOLDER);

/** A folder with this file is a store, which holds the API token and other tasks' private files. */
export const STORE_FILE = "proctor.db";

export async function hashFile(path: string): Promise<string> {
  const hash = createHash("sha256");
  await pipeline(createReadStream(path), hash);
  return hash.digest("hex");
}

/**
 * Lists a folder's files, folders and links. No link is followed. With `keepsRepositories`, each `.git` in a subfolder
 * is listed too. The folder's own never is.
 */
export async function scanFolder(
  root: string,
  limits: TreeLimits,
  { keepsRepositories = false } = {},
): Promise<Tree> {
  const found: Entry[] = [];
  let bytes = 0;

  const walk = async (folder: string, depth: number): Promise<void> => {
    const names = await readdir(join(root, folder));
    if (folder !== "") {
      if (names.includes(STORE_FILE)) return;
      found.push({ type: "folder", path: folder, mode: 0o755 });
    }
    const isKept = (name: string) =>
      !LEFT_OUT.includes(name) || (name === GIT_FOLDER && keepsRepositories && folder !== "");
    for (const name of names.filter(isKept)) {
      const path = folder === "" ? name : `${folder}/${name}`;
      const source = join(root, path);
      const stats = await lstat(source);
      bytes += stats.isFile() ? stats.size : 0;
      if (found.length >= limits.files || bytes > limits.bytes) {
        throw new ProctorError(
          "too_large",
          `${root} is over the limit of ${formatTreeLimits(limits)}, at ${path}.`,
        );
      }
      if (depth > LIMITS.pathDepth) {
        throw new ProctorError("too_large", `${source} lies more than ${LIMITS.pathDepth} folders deep.`);
      }
      if (stats.isDirectory()) await walk(path, depth + 1);
      else if (stats.isSymbolicLink()) found.push({ type: "link", path, target: await readlink(source) });
      else if (stats.isFile())
        found.push({ type: "file", path, mode: stats.mode, size: stats.size, hash: "", source });
    }
  };

  try {
    await walk("", 1);
    const hashed = async (entry: Entry): Promise<Entry> =>
      entry.type === "file" ? { ...entry, hash: await hashFile(join(root, entry.path)) } : entry;
    return sorted(await pLimit(16).map(found, hashed));
  } catch (cause) {
    if (cause instanceof ProctorError) throw cause;
    const isRoot = (cause as { path?: string }).path === join(root, "");
    const reason = isRoot && codeOf(cause) === "ENOENT" ? "there is no such folder" : messageOf(cause);
    throw new ProctorError("bad_request", `Could not read ${root}: ${reason}.`, { cause });
  }
}
