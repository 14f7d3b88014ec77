import { posix } from "node:path";
import { LIMITS, type TreeLimits } from "../limits.js";
import { pathMatcher } from "../task/protection.js";
import { WORKSPACE } from "../task/task.js";
import { scanFolder } from "../tree/scan-folder.js";
import {
  bytesOf,
  contentOf,
  type Entry,
  identityOf,
  sorted,
  type Tree,
  withLinksContained,
  withPlainModes,
} from "../tree/tree.js";
import { submissionTooLarge } from "./submission.js";

const fits = (tree: Tree, { files, bytes }: TreeLimits) => tree.length <= files && bytesOf(tree) <= bytes;

/** Returns a test for the paths that a tree's .gitignore files list. */
async function ignoredBy(tree: Tree): Promise<(path: string) => boolean> {
  const matchers: ((path: string) => boolean)[] = [];
  for (const entry of tree) {
    if (entry.type !== "file" || posix.basename(entry.path) !== ".gitignore" || entry.size > LIMITS.taskFile)
      continue;
    const lines = String(await contentOf(entry)).split("\n");
    const matches = pathMatcher(lines.filter((line) => /^!?\/?[^#!/\s]/.test(line)));
    const prefix = entry.path.slice(0, -".gitignore".length);
    matchers.push((path) => path.startsWith(prefix) && matches(path.slice(prefix.length)));
  }
  return (path) => matchers.some((matches) => matches(path));
}

/** Ignored output has a limit of its own, as it has in a sandbox. */
async function isWithinLimits(changes: Tree, found: Tree): Promise<boolean> {
  if (fits(changes, LIMITS.submission)) return true;
  const isIgnored = await ignoredBy(found);
  const [ignored, tracked] = [[] as Entry[], [] as Entry[]];
  for (const entry of changes) (isIgnored(entry.path) ? ignored : tracked).push(entry);
  return fits(tracked, LIMITS.submission) && fits(ignored, LIMITS.ignoredOutput);
}

/** Returns how a folder on this machine differs from a task's seed. */
export async function folderChanges(original: Tree, folder: string): Promise<Tree> {
  const found = withPlainModes(await scanFolder(folder, LIMITS.taskFolder));
  const seed = new Set(original.map(identityOf));
  const isSeeds = (entry: Entry) =>
    seed.has(identityOf(withLinksContained([entry], WORKSPACE).tree[0] ?? entry));
  const present = new Set(found.map(({ path }) => path));
  const changes: Entry[] = [
    ...found.filter((entry) => !isSeeds(entry)),
    ...original.flatMap(({ path }): Entry[] => (present.has(path) ? [] : [{ type: "deleted", path }])),
  ];
  if (!(await isWithinLimits(changes, found))) throw submissionTooLarge();

  const held: Entry[] = [];
  for (const entry of changes)
    held.push(entry.type === "file" ? { ...entry, source: await contentOf(entry) } : entry);
  return sorted(held);
}
