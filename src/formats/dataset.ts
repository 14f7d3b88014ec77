import { open, readdir, realpath, stat } from "node:fs/promises";
import { join, posix } from "node:path";
import { ProctorError } from "../errors.js";
import { KiB, LIMITS } from "../limits.js";
import { pathMatcher } from "../task/protection.js";

export interface Filters {
  /** Of a folder of tasks, only those whose path in it matches one of these patterns, as in `.gitignore`. */
  include?: readonly string[];
  exclude?: readonly string[];
}

export const TASK_FILES = ["task.yaml", "task.toml"];
export const HUD_FILE = /\.jsonl?$/i;

/** A dataset may hold other JSON: a registry, results, a package's manifest. */
async function startsWithHudTask(path: string): Promise<boolean> {
  const file = await open(path);
  const { buffer, bytesRead } = await file
    .read({ buffer: Buffer.alloc(256 * KiB) })
    .finally(() => file.close());
  // Without its NULs, UTF-16 reads as these letters do.
  const text = buffer.toString("latin1", 0, bytesRead).replaceAll("\0", "");
  const has = (key: string) => new RegExp(`"${key}"\\s*:`).test(text);
  return (has("mcp_config") && has("evaluate_tool")) || (has("env") && has("scenario"));
}

/** The paths, within a folder, of its tasks' folders and of its files of HUD tasks. A task holds no other. */
export async function findTasks(root: string): Promise<string[]> {
  const { tasks: most, depth: deepest } = LIMITS.dataset;
  const found: string[] = [];
  const seen = new Set<string>();
  const walk = async (folder: string, depth: number): Promise<void> => {
    const entries = await readdir(join(root, folder), { withFileTypes: true });
    if (entries.some(({ name }) => TASK_FILES.includes(name))) found.push(folder);
    else {
      // A dataset may be links to tasks, and a link may lead back up.
      const real = await realpath(join(root, folder));
      if (seen.has(real) || depth === deepest) return;
      seen.add(real);
      for (const entry of entries.filter(({ name }) => !/^(\.|node_modules$)/.test(name))) {
        const path = posix.join(folder, entry.name);
        const kind = entry.isSymbolicLink() ? await stat(join(root, path)).catch(() => entry) : entry;
        if (kind.isDirectory()) await walk(path, depth + 1);
        else if (kind.isFile() && HUD_FILE.test(path) && (await startsWithHudTask(join(root, path))))
          found.push(path);
      }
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
