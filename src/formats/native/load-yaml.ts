import { contentHash } from "../../content-hash.js";
import { ProctorError } from "../../errors.js";
import {
  completed,
  type Entry,
  fileOf,
  findFile,
  hashTree,
  isWithin,
  placedUnder,
  subtree,
  type Tree,
} from "../../tree/tree.js";
import { bundleScript } from "./bundle-script.js";
import { chooseGrader, GRADER_FOLDERS, graderSourcePaths, graderWarnings } from "./choose-grader.js";
import { type ConfigFile, parseConfigFile } from "../../task/config-file.js";
import { outsideSources, startingRepo } from "./outside-folders.js";
import { Build } from "../../task/service-settings.js";
import { BUNDLE, outgrowsWorktree, PRIVATE, SOLUTION, TASK_IN_SOURCE, type Task, WORKSPACE } from "../../task/task.js";
import { type TaskFiles, withCleanScripts } from "../../task/task-files.js";

export const CONFIG = "task.yaml";

export interface YamlOptions {
  /** Overrides, each as `key.path=value` with the value in YAML. */
  set?: readonly string[];
  /** Folders outside the task that it may use. */
  allowPath?: readonly string[];
}

/** Reads a task in Proctor's own format, which is also CORAL's. */
export async function loadYamlTask(files: TaskFiles, options: YamlOptions): Promise<Task> {
  const { tree, folder } = files;
  files.refuseLinksAt(SPECIAL);
  const configBytes = await files.bytes(CONFIG);
  if (!configBytes)
    throw new ProctorError(
      "bad_task",
      `There is no ${CONFIG} or task.toml at the top of ${folder || "the archive"}.`,
    );
  const file = parseConfigFile(configBytes, files.nameOf(CONFIG), options.set);
  const { config, warnings } = file;
  const contained = files.contained.bind(files);

  checkPrivatePaths(file, tree);
  const grader = chooseGrader(file, tree);
  warnings.push(...graderWarnings(file, grader), ...settingWarnings(file));
  const privateRoots = [
    ...graderSourcePaths(grader, config.grader.setup, tree),
    ...config.grader.private,
    ...config.grader.expose,
  ];
  const isPrivate = ({ path }: Entry) => privateRoots.some((root) => isWithin(path, root));
  // task.yaml holds the grader's command and arguments.
  const kept = [CONFIG, "solution", ...serviceFolders(file)];
  const open = tree.filter((entry) => !isPrivate(entry) && !kept.some((root) => isWithin(entry.path, root)));

  const extras: Tree[] = [];
  for (const [name, { build }] of Object.entries(config.environment.services))
    if (build) extras.push(await files.extraBuild(`services/${name}`, build));
  const dockerfile = await files.buildOf(Build.parse("."), open);
  if (dockerfile !== undefined && config.environment.image) {
    warnings.push(file.about(["environment", "image"], "is set, so the Dockerfile is not used."));
  }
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
    dockerfile: config.environment.image ? undefined : dockerfile,
    private: hidden,
    solution: solution && (await withCleanScripts(solution)),
    ...(extras.length > 0 && { extras: extras.flat() }),
    warnings: [...warnings, ...files.warnings],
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

/** The folders that services are built from. They are theirs alone. */
function serviceFolders({ config, about }: ConfigFile): string[] {
  return Object.entries(config.environment.services).flatMap(([name, { build }]) => {
    if (!build) return [];
    if (build.context !== "." && !isWithin(build.context, "seed")) return [build.context];
    const problem = "must be a folder of its own, outside seed/, as the agent may not see a service's files.";
    throw new ProctorError("bad_task", about(["environment", "services", name, "build"], problem));
  });
}

function settingWarnings({ config, about }: ConfigFile): string[] {
  const unused = (["network", "reward"] as const).filter((key) => config.grader[key] !== undefined);
  const warnings = unused.map((key) => about(["grader", key], "is only for a Harbor task, and is ignored."));
  if (config.environment.reuse && outgrowsWorktree(config))
    warnings.push(
      about(["environment", "reuse"], "has no effect with services, a system snapshot or grader.live."),
    );
  return warnings;
}
