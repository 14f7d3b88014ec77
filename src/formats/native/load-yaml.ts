import { contentHash } from "../../content-hash.js";
import { ProctorError } from "../../errors.js";
import { kindOf, leavesOf } from "../../task/check.js";
import { type ConfigFile, parseConfigFile } from "../../task/config-file.js";
import { onlyFieldIn } from "../../task/rows/template.js";
import { Build } from "../../task/service-settings.js";
import { type GraderSpec, PRIVATE, SOLUTION, type Task, WORKSPACE } from "../../task/task.js";
import { type TaskFiles, withCleanScripts } from "../../task/task-files.js";
import { completed, type Entry, findFile, hashTree, isWithin, subtree, type Tree } from "../../tree/tree.js";
import type { FormatOptions } from "../format.js";
import { loadRows } from "./load-rows.js";
import { pathsNamedIn, startingRepo, type TaskLocation } from "./outside-folders.js";

export const CONFIG = "task.yaml";

/** By convention these folders hold the grader, so they are private whether listed or not. */
const GRADER_FOLDERS = ["eval", "grader"];

/** The grader that a task.yaml names. */
export interface ChosenGrader {
  spec: GraderSpec;
  warnings: string[];
  /** Where its own source is. These paths are private whether or not `grader.private` lists them. */
  sourcePaths: string[];
  /** Makes the files for the grader's image layer. `inId` says that they count toward the task's id. */
  source?(parts: { open: Tree; hidden: Tree; where: TaskLocation }): Promise<{ files: Tree; inId?: boolean }>;
}

const parsed = new WeakMap<TaskFiles, ConfigFile>();

/** Parses a task's task.yaml once, however many formats ask for it. */
export async function readTaskYaml(files: TaskFiles, { set }: FormatOptions): Promise<ConfigFile> {
  const file =
    parsed.get(files) ??
    parseConfigFile((await files.bytes(CONFIG)) ?? Buffer.alloc(0), files.nameOf(CONFIG), set);
  parsed.set(files, file);
  return file;
}

/** Reads a task that has a task.yaml. `chooseGrader` lets another format bring its own kind of grader. */
export async function loadYamlTask(
  files: TaskFiles,
  options: FormatOptions,
  chooseGrader: (file: ConfigFile, tree: Tree) => ChosenGrader,
): Promise<Task> {
  const { tree, folder } = files;
  files.refuseLinksAt(SPECIAL);
  const file = await readTaskYaml(files, options);
  const { config, warnings } = file;
  const contained = files.contained.bind(files);

  checkPrivatePaths(file, tree);
  const grader = chooseGrader(file, tree);
  warnings.push(...grader.warnings, ...settingWarnings(file));
  const { name, description, tips } = config.task;
  const prompt = [description.trim(), tips.trim() && `Tips:\n${tips.trim()}`].filter(Boolean).join("\n\n");
  const where = { folder, allowed: options.allowPath ?? [] };
  const table = await loadRows(files, file, prompt, where);
  const named = new Set(pathsNamedIn(config.grader.setup));
  const privateRoots = [
    ...GRADER_FOLDERS,
    ...tree.map(({ path }) => path).filter((path) => named.has(path) && !isWithin(path, "seed")),
    ...grader.sourcePaths,
    ...config.grader.private,
    ...config.grader.expose,
  ];
  const isPrivate = ({ path }: Entry) => privateRoots.some((root) => isWithin(path, root));
  // task.yaml holds the grader's command and arguments.
  const kept = [CONFIG, "solution", ...serviceFolders(file), ...(table ? [table.path] : [])];
  // A folder such as Solution/ has no meaning, but what it holds is surely not for the agent.
  const unclaimed = tree.filter((entry) => !isPrivate(entry) && !kept.includes(entry.path));
  const misnamed = files.warnOfNearMisses(SPECIAL, unclaimed);
  kept.push(...misnamed.filter((path) => /^(solution|grader|eval)$/i.test(path)));
  const open = tree.filter((entry) => !isPrivate(entry) && !kept.some((root) => isWithin(entry.path, root)));

  const extras: Tree[] = [];
  for (const [name, { build }] of Object.entries(config.environment.services))
    if (build) extras.push(await files.extraBuild(`services/${name}`, build));
  const dockerfile = await files.buildOf(Build.parse("."), open);
  if (dockerfile !== undefined && config.environment.image) {
    warnings.push(file.about(["environment", "image"], "is set, so the Dockerfile is not used."));
  }
  await files.warnOfCrlfScripts(dockerfile ? open : open.filter(({ path }) => isWithin(path, "seed")));
  const solution =
    findFile(tree, "solution/solve.sh") && contained(subtree(tree, "solution"), SOLUTION, "solution");

  if (!solution && tree.some(({ path }) => path.startsWith("solution/")))
    warnings.push(`${files.nameOf("solution")} has no solve.sh, so the task has no solution to run.`);

  const repo = await startingRepo(file, open, where);
  const seed = completed([
    // A folder outside the task may hold the rows too.
    ...contained(
      repo.tree.filter((entry) => entry.type !== "file" || entry.hash !== table?.hash),
      WORKSPACE,
      repo.from,
    ),
    ...contained(subtree(open, "seed"), WORKSPACE, "seed"),
  ]);
  const hidden = await withCleanScripts(contained(completed(tree.filter(isPrivate)), PRIVATE, ""));
  const source = await grader.source?.({ open, hidden, where });

  return {
    id: contentHash(
      hashTree([...tree, ...repo.tree, ...(source?.inId ? source.files : [])]),
      options.set ?? [],
      ...(table?.hash ? [table.hash] : []),
    ),
    name,
    prompt,
    ...(table && { rows: table.rows }),
    config,
    grader: grader.spec,
    graderSource: source?.files ?? [],
    seed,
    dockerfile: config.environment.image ? undefined : dockerfile,
    private: hidden,
    solution: solution && (await withCleanScripts(solution)),
    ...(extras.length > 0 && { extras: extras.flat() }),
    warnings: [...warnings, ...files.warnings],
  };
}

/** These paths have a special meaning. A link at one of them would be silently ignored, so it is refused. */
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

/** Returns the folders that services are built from, which are kept out of the agent's image. */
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
  const { environment, workspace, grader } = config;
  const [field] = leavesOf(grader.checks ?? []).flatMap(
    (check) => onlyFieldIn(String(check[kindOf(check)])) ?? [],
  );
  if (field && !config.rows)
    warnings.push(about(["grader", "checks"], `has {{${field}}}, but the task has no rows to fill it from.`));
  const needsFreshContainers =
    workspace.snapshot === "system" || grader.live || Object.keys(environment.services).length > 0;
  if (environment.reuse && needsFreshContainers)
    warnings.push(
      about(["environment", "reuse"], "has no effect with services, a system snapshot or grader.live."),
    );
  return warnings;
}
