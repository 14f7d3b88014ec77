import { existsSync } from "node:fs";
import { stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import pLimit from "p-limit";
import { contentHash } from "../content-hash.js";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { nearMisses } from "../task/near-miss.js";
import { chooseRow } from "../task/rows/choose-row.js";
import { isRowsFile } from "../task/rows/read-rows.js";
import type { Task } from "../task/task.js";
import { TaskFiles } from "../task/task-files.js";
import { GIT_FOLDER, isInGitFolder, LEFT_OUT, scanFolder } from "../tree/scan-folder.js";
import { completed, isWithin, subtree, type Tree } from "../tree/tree.js";
import { type Filters, filterOf, findTasks, listLoaderOf, TASK_FILES } from "./dataset.js";
import type { FolderLoader, FormatOptions } from "./format.js";
import { FORMATS } from "./index.js";

export interface LoadOptions extends FormatOptions, Filters {
  /** Of a task that has rows, load only the row with this id. */
  row?: string;
  /** Of a folder of tasks, load only the first so many. */
  limit?: number;
  /** Called as the tasks of a folder are loaded. */
  onProgress?(loaded: number, total: number): void;
}

const SHOWN_PROBLEMS = 10;
const ABOUT_ROWS =
  "To run a dataset of rows, write a task.yaml that names the file in rows.file, and run its folder. See docs/rows.md.";

const listLoaderByName = (path: string) => FORMATS.find(({ list }) => list?.fileName.test(path))?.list;

/**
 * Reads a task's folder, a file of tasks such as HUD's `.json` and `.jsonl`, or a folder that holds any of these.
 *
 * @example const tasks = await loadTasks("terminal-bench", { include: ["git-*"], exclude: ["*-gpu"] });
 */
export async function loadTasks(location: string, options: LoadOptions = {}): Promise<Task[]> {
  const tasks = await loadFrom(
    TASK_FILES.includes(basename(location)) ? dirname(location) : location,
    options,
  );
  return options.row === undefined ? tasks : Promise.all(tasks.map((task) => chooseRow(task, options.row)));
}

/** Notes how to load tasks again. A flag that grants access to this machine's variables or commands is not kept. */
function withOrigin(tasks: Task[], path: string, { set, allowPath, images }: LoadOptions): Task[] {
  const origin = {
    path: resolve(path),
    options: { set, allowPath: allowPath?.map((each) => resolve(each)), images },
  };
  return tasks.map((task) => ({ ...task, origin }));
}

async function loadFrom(path: string, options: LoadOptions): Promise<Task[]> {
  const about = await stat(path).catch(() => undefined);
  if (!about) throw new ProctorError("bad_task", `${path} does not exist.`);
  // Look for tasks before scanning files, so that a folder named by mistake is not read in full.
  const found = about.isDirectory() ? await findTasks(path) : listLoaderByName(path) ? [""] : [];
  if (found.length === 0 && isRowsFile(path))
    throw new ProctorError("bad_task", `${path} is not a task. ${ABOUT_ROWS}`);
  if (found.length === 0 && !about.isDirectory()) {
    const [misnamed] = nearMisses([basename(path)], TASK_FILES);
    if (misnamed) throw new ProctorError("bad_task", `${path} must be named ${misnamed.meant}.`);
    if (/\.(zip|tar|tgz|gz)$/i.test(path))
      throw new ProctorError("bad_task", `${path} is an archive. Unpack it, and name its folder.`);
  }
  if (found.length === 0) {
    const problem = `has no ${TASK_FILES.join(" or ")}, and no task in it. \`proctor init\` makes a task to start from`;
    throw new ProctorError("bad_task", `${path} ${problem}.`);
  }
  if (found[0] === "" && about.isDirectory())
    return withOrigin([await loadFolder(path, options)], path, options);

  const { keeps, isExcluded } = filterOf(options);
  const load = async (part: string): Promise<Task[]> => {
    const whole = join(path, part);
    if (!(await stat(whole)).isFile())
      return keeps(part) ? withOrigin([await loadFolder(whole, options)], whole, options) : [];
    if (part && isExcluded(part)) return [];
    return withOrigin(await loadList(whole, options), whole, options).filter(({ name }) =>
      keeps(part ? `${part}/${name}` : name),
    );
  };
  // Each part that passes the filters gives at least one task, unless it is a file of tasks.
  const wanted = found.filter((part) => keeps(part) || listLoaderByName(join(path, part)));
  const tasks = await loadAll(
    wanted.some((part) => listLoaderByName(join(path, part))) ? wanted : wanted.slice(0, options.limit),
    load,
    options,
  );
  if (tasks.length === 0)
    throw new ProctorError("bad_request", `No task of ${path} passes --include and --exclude.`);
  return tasks;
}

/** A score over fewer tasks than were asked for would mislead, so loading fails if any task does not load. */
async function loadAll(
  parts: string[],
  load: (part: string) => Promise<Task[]>,
  { onProgress }: LoadOptions,
): Promise<Task[]> {
  if (parts.length === 1) return load(parts[0] as string);
  const problems: string[] = [];
  const noted = (error: unknown): Task[] => {
    if (!(error instanceof ProctorError)) throw error;
    problems.push(messageOf(error));
    return [];
  };
  let loaded = 0;
  const tasks = await pLimit(8).map(parts, (part) =>
    load(part)
      .catch(noted)
      .finally(() => onProgress?.(++loaded, parts.length)),
  );
  if (problems.length === 0) return tasks.flat();
  const count = `${problems.length} of ${parts.length} did not load. Leave out what you do not need with --exclude.`;
  throw new ProctorError("bad_task", [...problems.sort().slice(0, SHOWN_PROBLEMS), count].join("\n"));
}

/**
 * Reads one task.
 *
 * @example const task = await loadTask("examples/fix-intervals", { set: ["grader.timeout=60"] });
 */
export async function loadTask(location: string, options: LoadOptions = {}): Promise<Task> {
  const [task, ...others] = await loadTasks(location, options);
  if (task && others.length === 0) return task;
  throw new ProctorError("bad_request", `${location} holds ${others.length + 1} tasks, and this takes one.`);
}

async function loadFolder(folder: string, options: LoadOptions): Promise<Task> {
  const root = resolve(folder);
  const keepsRepositories = FORMATS.some(
    ({ folder: loader }) => loader?.keepsRepositories && existsSync(join(root, loader.marker)),
  );
  const files = new TaskFiles(await scanFolder(root, LIMITS.taskFolder, { keepsRepositories }), folder);
  return taskFromFiles(files, basename(root), options);
}

/** Reads a task from an archive's entries. They may all lie in one folder, as `tar c my-task` leaves them. */
export function taskFromArchive(entries: Tree, options: LoadOptions = {}): Promise<Task> {
  const device = entries.find(({ type }) => type === "deleted");
  if (device) throw new ProctorError("bad_archive", `The archive's entry ${device.path} is a device.`);
  // macOS's tar adds a "._" file of attributes beside each entry.
  const isNoise = (part: string) =>
    part !== GIT_FOLDER && (LEFT_OUT.includes(part) || part === ".proctor" || part.startsWith("._"));
  const tree = completed(
    entries.filter(({ path }) => !isWithin(path, GIT_FOLDER) && !path.split("/").some(isNoise)),
  );
  // Its Finder leaves these two beside the folder.
  const [only, ...others] = tree.filter(({ path }) => !/\/|^(\.DS_Store|__MACOSX)$/.test(path));
  const top = only?.type === "folder" && others.length === 0 ? only.path : undefined;
  return taskFromFiles(new TaskFiles(top ? subtree(tree, top) : tree, ""), top ?? "task", options);
}

async function folderLoaderOf(files: TaskFiles, options: LoadOptions): Promise<FolderLoader> {
  files.refuseLinksAt(TASK_FILES);
  for (const { folder } of FORMATS)
    if (folder && files.has(folder.marker) && ((await folder.matches?.(files, options)) ?? true))
      return folder;
  const [misnamed] = nearMisses(
    files.tree.map(({ path }) => path),
    TASK_FILES.filter((name) => !files.has(name)),
  );
  if (misnamed)
    throw new ProctorError("bad_task", `${files.nameOf(misnamed.path)} must be named ${misnamed.meant}.`);
  const where = files.folder || "the archive";
  throw new ProctorError("bad_task", `There is no ${TASK_FILES.join(" or ")} at the top of ${where}.`);
}

/** A file that the user named may be too broken to be recognized. Its name then picks a loader to report why. */
async function loadList(path: string, options: LoadOptions): Promise<Task[]> {
  const recognized = await listLoaderOf(path);
  if (recognized) return recognized.load(path, options);
  try {
    return (await listLoaderByName(path)?.load(path, options)) ?? [];
  } catch (cause) {
    if (!(cause instanceof ProctorError) || !isRowsFile(path)) throw cause;
    throw new ProctorError(
      cause.code,
      `${cause.message}\nThe file was read as a list of HUD tasks. ${ABOUT_ROWS}`,
      { cause },
    );
  }
}

async function taskFromFiles(found: TaskFiles, folderName: string, options: LoadOptions): Promise<Task> {
  const loader = await folderLoaderOf(found, options);
  // The task's own history holds its tests and its solution.
  const isLeftOut = (path: string) =>
    loader.keepsRepositories ? isWithin(path, GIT_FOLDER) : isInGitFolder(path);
  const kept = found.tree.filter(({ path }) => !isLeftOut(path));
  const task = await loader.load(new TaskFiles(kept, found.folder), options, folderName);
  const { images: aliases = {} } = options;
  return Object.keys(aliases).length === 0 ? task : { ...task, id: contentHash(task.id, aliases), aliases };
}
