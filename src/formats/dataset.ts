import { readdir, realpath, stat } from "node:fs/promises";
import { join, posix } from "node:path";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { nearMisses } from "../task/near-miss.js";
import { pathMatcher } from "../task/protection.js";
import type { ListLoader } from "./format.js";
import { FORMATS } from "./index.js";

export interface Filters {
  /** In a folder of tasks, load only those whose path matches one of these patterns, written as in `.gitignore`. */
  include?: readonly string[];
  exclude?: readonly string[];
}

const markers = FORMATS.toReversed().flatMap(({ folder }) => folder?.marker ?? []);
/** The files that mark a folder as a task, Proctor's own first. */
export const TASK_FILES = [...new Set(markers)];

/** Returns the loader of the format that a file of tasks is in. A dataset may hold other files too. */
export async function listLoaderOf(path: string): Promise<ListLoader | undefined> {
  for (const { list } of FORMATS) if (list?.fileName.test(path) && (await list.matches(path))) return list;
  return undefined;
}

/** Finds the task folders and the files of tasks below `root`, as relative paths. It does not look inside a task. */
export async function findTasks(root: string): Promise<string[]> {
  const { tasks: most, depth: deepest } = LIMITS.dataset;
  const found: string[] = [];
  const seen = new Set<string>();
  const walk = async (folder: string, depth: number): Promise<void> => {
    const entries = await readdir(join(root, folder), { withFileTypes: true });
    if (entries.some(({ name }) => TASK_FILES.includes(name))) found.push(folder);
    else {
      // A dataset may consist of links to tasks, and links may form a loop.
      const real = await realpath(join(root, folder));
      if (seen.has(real) || depth === deepest) return;
      seen.add(real);
      const earlier = found.length;
      for (const entry of entries.filter(({ name }) => !/^(\.|(node_modules|__MACOSX)$)/.test(name))) {
        const path = posix.join(folder, entry.name);
        const kind = entry.isSymbolicLink() ? await stat(join(root, path)).catch(() => entry) : entry;
        if (kind.isDirectory()) await walk(path, depth + 1);
        else if (kind.isFile() && (await listLoaderOf(join(root, path)))) found.push(path);
      }
      // A folder with a task.yml is listed too, so that loading reports it instead of shortening the dataset.
      const names = entries.map(({ name }) => name);
      if (found.length === earlier && nearMisses(names, TASK_FILES).length > 0) found.push(folder);
    }
    if (Math.max(found.length, seen.size) > most)
      throw new ProctorError(
        "too_large",
        `${root} is over the limit of ${most.toLocaleString("en")} tasks or folders.`,
      );
  };
  await walk("", 0);
  return found.sort();
}

export function filterOf({ include = [], exclude = [] }: Filters) {
  const [isIncluded, isExcluded] = [pathMatcher(include), pathMatcher(exclude)];
  return {
    isExcluded,
    keeps: (path: string) => (include.length === 0 || isIncluded(path)) && !isExcluded(path),
  };
}
