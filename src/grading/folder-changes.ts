import { LIMITS } from "../limits.js";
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
  if (changes.length > LIMITS.submission.files || bytesOf(changes) > LIMITS.submission.bytes)
    throw submissionTooLarge();

  const held: Entry[] = [];
  for (const entry of changes)
    held.push(entry.type === "file" ? { ...entry, source: await contentOf(entry) } : entry);
  return sorted(held);
}
