import { stat } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import dockerignore from "@balena/dockerignore";
import pLimit from "p-limit";
import { contentHash } from "../content-hash.js";
import { decodeText } from "../decode-text.js";
import { ProctorError } from "../errors.js";
import { formatBytes, LIMITS } from "../limits.js";
import { bundleScript } from "./bundle-script.js";
import { chooseGrader, GRADER_FOLDERS, graderSourcePaths, graderWarnings } from "./choose-grader.js";
import { type ConfigFile, parseConfigFile } from "./config-file.js";
import type { HostGrants } from "./hud-servers.js";
import { loadHudTasks } from "./load-hud.js";
import { outsideSources, startingRepo } from "./outside-folders.js";
import { LEFT_OUT, scanFolder } from "./scan-folder.js";
import { BUNDLE, PRIVATE, SOLUTION, TASK_IN_SOURCE, type Task, WORKSPACE } from "./task.js";
import {
  completed,
  contentOf,
  type Entry,
  fileOf,
  findFile,
  hashTree,
  isWithin,
  placedUnder,
  subtree,
  type Tree,
  withLinksContained,
  withPlainModes,
} from "./tree.js";

const CONFIG = "task.yaml";

export interface LoadOptions extends HostGrants {
  /** Overrides, each as `key.path=value` with the value in YAML. */
  set?: readonly string[];
  /** Folders outside the task that it may use. */
  allowPath?: readonly string[];
}

/** Reads the task in a folder, or all those in one of HUD's `.json` or `.jsonl` files. */
export async function loadTasks(location: string, options: LoadOptions = {}): Promise<Task[]> {
  return /\.jsonl?$/i.test(location)
    ? loadHudTasks(location, options)
    : [await loadFolder(location, options)];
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

async function loadFolder(location: string, options: LoadOptions): Promise<Task> {
  const folder = basename(location) === CONFIG ? dirname(location) : location;
  // Before the scan, which would crawl through whatever folder was named by mistake.
  if (!(await stat(join(folder, CONFIG)).catch(() => undefined))) {
    const exists = await stat(folder).catch(() => undefined);
    const problem = exists
      ? `has no ${CONFIG}. \`proctor init\` makes a task to start from`
      : "does not exist";
    throw new ProctorError("bad_task", `${folder} ${problem}.`);
  }
  return taskFromTree(await scanFolder(resolve(folder), LIMITS.taskFolder), folder, options);
}

/** Reads a task from an archive's entries. They may all lie in one folder, as `tar c my-task` leaves them. */
export function taskFromArchive(entries: Tree, options: LoadOptions = {}): Promise<Task> {
  const device = entries.find(({ type }) => type === "deleted");
  if (device) throw new ProctorError("bad_archive", `The archive's entry ${device.path} is a device.`);
  // macOS's tar adds a "._" file of attributes beside each entry.
  const isNoise = (part: string) => LEFT_OUT.includes(part) || part === ".proctor" || part.startsWith("._");
  const tree = completed(entries.filter(({ path }) => !path.split("/").some(isNoise)));
  const [only, ...others] = tree.filter(({ path }) => !path.includes("/"));
  return taskFromTree(
    only?.type === "folder" && others.length === 0 ? subtree(tree, only.path) : tree,
    "",
    options,
  );
}

async function taskFromTree(found: Tree, folder: string, options: LoadOptions): Promise<Task> {
  const tree = withPlainModes(found);
  const nameOf = (path: string) => join(folder, path);
  const link = tree.find(({ type, path }) => type === "link" && SPECIAL.includes(path));
  if (link) throw new ProctorError("bad_task", `${nameOf(link.path)} is a link. Put a copy there instead.`);

  const readSmall = async (path: string): Promise<Buffer | undefined> => {
    const file = findFile(tree, path);
    if (file && file.size > LIMITS.taskFile) {
      throw new ProctorError(
        "bad_task",
        `${nameOf(path)} is over the limit of ${formatBytes(LIMITS.taskFile)}.`,
      );
    }
    return file && contentOf(file);
  };
  const readText = async (path: string) =>
    readSmall(path).then((bytes) => bytes && decodeText(bytes, nameOf(path)));

  const configBytes = await readSmall(CONFIG);
  if (!configBytes)
    throw new ProctorError("bad_task", `There is no ${CONFIG} at the top of ${folder || "the archive"}.`);
  const file = parseConfigFile(configBytes, nameOf(CONFIG), options.set);
  const { config, warnings } = file;
  const contained = (part: Tree, root: string, from: string): Tree => {
    const { tree, dropped } = withLinksContained(part, root);
    warnings.push(
      ...dropped.map((path) => `${nameOf(join(from, path))} is a link out of its folder, and is left out.`),
    );
    return tree;
  };

  checkPrivatePaths(file, tree);
  const grader = chooseGrader(file, tree);
  warnings.push(...graderWarnings(file, grader));
  const privateRoots = [
    ...graderSourcePaths(grader, config.grader.setup, tree),
    ...config.grader.private,
    ...config.grader.expose,
  ];
  const isPrivate = ({ path }: Entry) => privateRoots.some((root) => isWithin(path, root));
  // task.yaml holds the grader's command and arguments.
  const open = tree.filter(
    (entry) => !isPrivate(entry) && !isWithin(entry.path, "solution") && entry.path !== CONFIG,
  );

  const dockerfile = await readText("Dockerfile");
  if (dockerfile !== undefined && config.environment.image) {
    warnings.push(file.about(["environment", "image"], "is set, so the Dockerfile is not used."));
  }
  const ignored = dockerignore.default({ ignorecase: false }).add((await readText(".dockerignore")) ?? "");
  const solution =
    findFile(tree, "solution/solve.sh") && contained(subtree(tree, "solution"), SOLUTION, "solution");

  const where = { folder, allowed: options.allowPath ?? [] };
  const repo = await startingRepo(file, open, where);
  const seed = completed([
    ...contained(repo.tree, WORKSPACE, repo.from),
    ...contained(subtree(open, "seed"), WORKSPACE, "seed"),
  ]);
  const hidden = await withCleanScripts(contained(completed(tree.filter(isPrivate)), PRIVATE, ""));
  let graderSource: Tree = [];
  if (grader.kind === "script") graderSource = [fileOf(BUNDLE, await bundleScript(hidden, grader.path))];
  if (grader.kind === "python" && grader.entrypoint && config.grader.setup.length > 0) {
    const own = [...open.filter(({ path }) => !isWithin(path, "seed")), ...hidden];
    graderSource = [...(await outsideSources(file, where)), ...placedUnder(TASK_IN_SOURCE, own)];
  }

  const { name, description, tips } = config.task;
  return {
    id: contentHash(
      hashTree([...tree, ...repo.tree, ...(grader.kind === "python" ? graderSource : [])]),
      options.set ?? [],
    ),
    name,
    prompt: [description.trim(), tips.trim() && `Tips:\n${tips.trim()}`].filter(Boolean).join("\n\n"),
    config,
    grader,
    graderSource,
    seed,
    dockerfile:
      dockerfile === undefined || config.environment.image
        ? undefined
        : { text: dockerfile, context: open.filter(({ path }) => !ignored.ignores(path)) },
    private: hidden,
    solution: solution && (await withCleanScripts(solution)),
    warnings,
  };
}

/** Paths with a meaning of their own, where a link would silently stand for nothing. */
const SPECIAL = [
  CONFIG,
  "Dockerfile",
  ".dockerignore",
  "seed",
  "solution",
  "solution/solve.sh",
  ...GRADER_FOLDERS,
];

function checkPrivatePaths({ config, about }: ConfigFile, tree: Tree): void {
  const problems = (["private", "expose"] as const).flatMap((key) =>
    config.grader[key].flatMap((path, index) => {
      const type = tree.find((entry) => entry.path === path)?.type;
      if (type === "file" || type === "folder") return [];
      const why = type ? "is a link. Name the file itself" : "is not in the task's folder";
      return [about(["grader", key, index], `names ${path}, which ${why}.`)];
    }),
  );
  if (problems.length > 0) throw new ProctorError("bad_task", problems.join("\n"));
}

/** Shells choke on CRLF and byte-order marks, and Python on UTF-16. All other files stay byte for byte. */
function withCleanScripts(tree: Tree): Promise<Tree> {
  const cleaned = async (entry: Entry): Promise<Entry> => {
    if (entry.type !== "file" || !/\.(sh|py)$/.test(entry.path) || entry.size > LIMITS.taskFile) return entry;
    const bytes = await contentOf(entry);
    try {
      return fileOf(entry.path, decodeText(bytes, entry.path), entry.mode);
    } catch {
      // A Python file may declare another encoding.
      return entry;
    }
  };
  return pLimit(16).map(tree, cleaned);
}
