import { realpath, stat } from "node:fs/promises";
import { isAbsolute, posix, resolve } from "node:path";
import { ProctorError } from "../../errors.js";
import { LIMITS } from "../../limits.js";
import type { ConfigFile } from "../../task/config-file.js";
import { scanFolder } from "../../tree/scan-folder.js";
import { isWithin, subtree, type Tree, withPlainModes } from "../../tree/tree.js";

/** A task's folder on this machine (none if it was uploaded), and the folders outside it that the user allows. */
export interface TaskLocation {
  folder: string;
  allowed: readonly string[];
}

/** A task is not trusted to choose which of the machine's files go into its images. */
export async function permittedPath(
  path: string,
  field: string[],
  { about }: ConfigFile,
  { folder, allowed }: TaskLocation,
  kind: "file" | "folder",
): Promise<string> {
  const refuse = (why: string) => new ProctorError("bad_task", about(field, `needs ${path}, which ${why}.`));
  if (!folder) throw refuse("is outside the task's folder. Put a copy inside before you upload it");
  const real = await realpath(resolve(folder, path)).catch(() => undefined);
  if (!real || !(await stat(real))[kind === "file" ? "isFile" : "isDirectory"]())
    throw refuse(`is outside the task's folder, and is not a ${kind}`);
  const permitted = await Promise.all(allowed.map((each) => realpath(each).catch(() => undefined)));
  if (!permitted.some((each) => each && isWithin(real, each))) {
    throw refuse(`is outside the task's folder. To allow that, add --allow-path ${real}`);
  }
  return real;
}

export async function scanOutside(
  path: string,
  field: string[],
  file: ConfigFile,
  where: TaskLocation,
): Promise<Tree> {
  return withPlainModes(
    await scanFolder(await permittedPath(path, field, file, where, "folder"), LIMITS.taskFolder),
  );
}

/** The relative paths that shell lines name, such as `./grader` in `uv pip install -e ./grader[fast]`. */
export function pathsNamedIn(lines: readonly string[]): string[] {
  const words = lines.flatMap((line) => line.split(/[\s"'=;&|()[\]]+/));
  return words.filter((word) => /^[\w.]/.test(word)).map((word) => word.replace(/^\.\/|\/+$/g, ""));
}

/**
 * The folder that `workspace.repo_path` names, on which the seed is laid. Tasks often give it relative to
 * their repository, as in `./examples/my-task/repo`, so the longest suffix that exists in the task is used.
 */
export async function startingRepo(
  file: ConfigFile,
  open: Tree,
  where: TaskLocation,
): Promise<{ tree: Tree; from: string }> {
  const path = posix.normalize(file.config.workspace.repo_path).replace(/(.)\/$/, "$1");
  if (isAbsolute(path) || isWithin(path, "..")) {
    return { tree: await scanOutside(path, ["workspace", "repo_path"], file, where), from: path };
  }
  const endings = path.split("/").map((_, index, parts) => parts.slice(index).join("/"));
  const from = endings.find((ending) =>
    open.some((entry) => entry.type === "folder" && entry.path === ending),
  );
  if (!from && path !== ".") {
    file.warnings.push(
      file.about(
        ["workspace", "repo_path"],
        `names ${path}, which is not in the task. It starts from seed/ alone.`,
      ),
    );
  }
  return from && from !== "seed" ? { tree: subtree(open, from), from } : { tree: [], from: "" };
}
