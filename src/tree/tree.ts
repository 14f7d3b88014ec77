import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { posix } from "node:path";
import { contentHash } from "../content-hash.js";

export interface FileEntry {
  type: "file";
  path: string;
  mode: number;
  size: number;
  hash: string;
  /** The content, or the path of a file on this machine that has it. */
  source: Buffer | string;
  /** The modification time in seconds since 1970. Only files that were captured from a worktree have one. */
  modified?: number;
}

export type Entry =
  | FileEntry
  | { type: "folder"; path: string; mode: number }
  | { type: "link"; path: string; target: string }
  | { type: "deleted"; path: string };

/** Files by relative POSIX path, from a folder or an archive. */
export type Tree = readonly Entry[];

export function fileOf(path: string, content: Buffer | string, mode = 0o644): FileEntry {
  const source = typeof content === "string" ? Buffer.from(content) : content;
  const hash = createHash("sha256").update(source).digest("hex");
  return { type: "file", path, mode, size: source.length, hash, source };
}

export async function contentOf({ source }: FileEntry): Promise<Buffer> {
  return typeof source === "string" ? readFile(source) : source;
}

export function findFile(tree: Tree, path: string): FileEntry | undefined {
  return tree.find((entry): entry is FileEntry => entry.type === "file" && entry.path === path);
}

/** The total size of a tree's files. */
export function bytesOf(tree: Tree): number {
  return tree.reduce((sum, entry) => sum + (entry.type === "file" ? entry.size : 0), 0);
}

/** Whether `path` is `folder` or lies below it. */
export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(`${folder}/`);
}

/** `a/b/c` gives `a` and `a/b`. */
export function ancestorsOf(path: string): string[] {
  const parts = path.split("/");
  return parts.slice(1).map((_, index) => parts.slice(0, index + 1).join("/"));
}

export function subtree(tree: Tree, folder: string): Tree {
  const prefix = `${folder}/`;
  return tree
    .filter(({ path }) => path.startsWith(prefix))
    .map((entry) => ({ ...entry, path: entry.path.slice(prefix.length) }));
}

export function placedUnder(folder: string, tree: Tree): Tree {
  return tree.map((entry) => ({ ...entry, path: `${folder}/${entry.path}` }));
}

/** Sorted, with every folder present and one entry for each path: the last that was given. */
export function completed(tree: Tree): Tree {
  const byPath = new Map(tree.map((entry) => [entry.path, entry]));
  for (const { path } of tree) {
    for (const folder of ancestorsOf(path)) {
      if (!byPath.has(folder)) byPath.set(folder, { type: "folder", path: folder, mode: 0o755 });
    }
  }
  return sorted([...byPath.values()]);
}

export function sorted(tree: Tree): Tree {
  return tree.toSorted((a, b) => (a.path < b.path ? -1 : a.path > b.path ? 1 : 0));
}

/** Keeps of each mode only whether it is executable, as git does, so that any user can read all. */
export function withPlainModes(tree: Tree): Tree {
  return tree.map((entry) => {
    if (entry.type === "folder") return { ...entry, mode: 0o755 };
    return entry.type === "file" ? { ...entry, mode: entry.mode & 0o100 ? 0o755 : 0o644 } : entry;
  });
}

/** Equal for equal entries, wherever their content is kept. */
export function identityOf(entry: Entry): string {
  return JSON.stringify(entry, ["type", "path", "mode", "hash", "target"]);
}

const SECONDS_IN_DAY = 86_400;

/**
 * Of modification times, only the day and the order of the files count. Build tools depend on the order, and equal work
 * still has one hash.
 */
export function hashTree(tree: Tree): string {
  const entries = sorted(tree);
  const times = entries
    .flatMap((entry) =>
      entry.type === "file" && entry.modified !== undefined ? [[entry.path, entry.modified] as const] : [],
    )
    .sort(([, one], [, other]) => one - other)
    .map(([path, time]) => JSON.stringify([path, Math.floor(time / SECONDS_IN_DAY)]));
  return contentHash([...entries.map(identityOf), ...times]);
}

/**
 * For a tree that will be at `root`, leaves out the links that lead outside it. A link with `..`
 * becomes absolute, so that neither moving it nor chaining it to others can make it lead outside.
 */
export function withLinksContained(tree: Tree, root: string): { tree: Tree; dropped: string[] } {
  const dropped: string[] = [];
  const kept = tree.flatMap((entry): Entry[] => {
    if (entry.type !== "link") return [entry];
    const target = posix.resolve(root, posix.dirname(entry.path), entry.target);
    if (isWithin(target, root))
      return [entry.target.split("/").includes("..") ? { ...entry, target } : entry];
    dropped.push(entry.path);
    return [];
  });
  return { tree: kept, dropped };
}
