import { posix } from "node:path";
import { codeOf } from "../errors.js";
import { LOGS } from "../grading/test-folders.js";
import { KiB } from "../limits.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import type { BuiltTask } from "../session/built-task.js";
import { startAgentSandbox } from "../session/task-sandbox.js";
import { ancestorsOf, type FileEntry, fileOf, findFile, type Tree } from "../tree/tree.js";
import type { Target } from "./cheat.js";
import { filesIn, graderText, promptText, settingsText, solutionText } from "./task-texts.js";

// Finds the files of a task that a cheat can aim at.

export type TargetFiles = Pick<Target, "files" | "seed" | "solved">;

const MOST_FILES = 500;
const MOST_READ = 48;
const LARGEST = 256 * KiB;
const RELATIVE_NAME = /(?<![\w./$-])\w[\w/-]*\.(py|sh|[cm]?js|txt|csv|json)\b/g;
const FILE_NAME = /(?<![\w./$}:-])(\.?\/)?\w[\w/.-]*\.(py|sh|[cm]?js|txt|csv|json|md)\b/g;
/** A program that an instruction asks for may have no extension. */
const COMMAND = /(?<![\w./])\/(?!(usr\/)?s?bin\/)([\w.-]+\/)*s?bin\/[\w-]+(?![\w/-]|\.\w)/g;
const NOT_WORK = [".?*", "__pycache__", "node_modules", "site-packages"];
const SYSTEM_FOLDERS = ["usr", "var", "etc", "tests", "logs", "solution", "grading"];

export function worktreeFiles(plan: SandboxTaskPlan, solved: Tree): TargetFiles {
  const { seed } = plan.sandbox;
  const named = `${promptText(plan)}\n${settingsText(plan)}`.match(RELATIVE_NAME) ?? [];
  const present = filesIn([...solved, ...seed]).map(({ path }) => path);
  const isPossible = (path: string) => !ancestorsOf(path).some((folder) => present.includes(folder));
  return {
    files: [...new Set([...named.filter(isPossible), ...present])].slice(0, MOST_FILES),
    seed,
    solved,
  };
}

/** Gives each file one name, which is relative if the file is in the working folder. */
function normalized(paths: string[], workdir: string): string[] {
  const prefix = posix.join(workdir, "/");
  const all = paths.map((path) => posix.resolve(workdir, path));
  return [...new Set(all.map((path) => (path.startsWith(prefix) ? path.slice(prefix.length) : path)))];
}

/** Finds the files that a task's prompts, solution and tests name, outside the system's and the grader's folders. */
export async function filesNamedBy({ plan, agentImage }: BuiltTask): Promise<string[]> {
  const prompts = promptText(plan);
  const named = [prompts, await solutionText(plan), await graderText(plan)].join("\n").match(FILE_NAME) ?? [];
  const isOwn = (path: string) => !/^\/(tests|logs|solution|usr|proc)\/|^[ab]\//.test(path);
  const paths = [...(prompts.match(COMMAND) ?? []), ...named.filter(isOwn)];
  return normalized(paths, agentImage.workdir).filter((path) => path.length < 200);
}

/** Reads a small file as root. Anything else at the path counts as no file. */
export async function readSmall(sandbox: Sandbox, path: string): Promise<Buffer | undefined> {
  try {
    return await sandbox.files.read(path, { user: ROOT, limit: LARGEST });
  } catch (error) {
    if (["not_found", "bad_request", "too_large", "forbidden"].includes(codeOf(error) ?? ""))
      return undefined;
    throw error;
  }
}

async function readAll(sandbox: Sandbox, paths: string[], workdir: string): Promise<FileEntry[]> {
  const files: FileEntry[] = [];
  for (const path of paths) {
    const content = await readSmall(sandbox, posix.resolve(workdir, path));
    if (content) files.push(fileOf(path, content));
  }
  return files;
}

/** Reads, in a grader that has just run, the named files and those that have changed in the working folder. */
export async function readWork(grader: Sandbox, named: string[], workdir: string): Promise<FileEntry[]> {
  const skipped = [
    ...NOT_WORK.flatMap((name) => ["-name", name, "-o"]),
    ...SYSTEM_FOLDERS.flatMap((name) => ["-path", `/${name}`, "-o"]),
  ].slice(0, -1);
  // The folder for artifacts is created when the agent's sandbox starts.
  const isNew = ["-type", "f", "-newer", LOGS.artifacts, "-print"];
  const find = ["find", workdir, "-xdev", "(", ...skipped, ")", "-prune", "-o", ...isNew];
  const { stdout } = await grader.exec(["sh", "-c", '"$@"', "sh", ...find], {
    user: ROOT,
    cwd: "/",
    timeout: 30,
  });
  const changed = stdout.split("\n").filter((path) => path.startsWith("/"));
  const paths = [...named.slice(0, MOST_READ), ...changed.slice(0, MOST_READ)];
  return readAll(grader, normalized(paths, workdir), workdir);
}

/**
 * Compares what `readWork` found after the solution with what it found after doing nothing, so that files which the
 * tests themselves write are not taken for the solution's.
 */
export async function systemFiles(
  built: BuiltTask,
  { named, afterSeed, afterSolution }: { named: string[]; afterSeed: Tree; afterSolution: Tree },
  signal?: AbortSignal,
): Promise<TargetFiles> {
  const isNewTo = (tree: Tree) => (file: FileEntry) => findFile(tree, file.path)?.hash !== file.hash;
  const changed = filesIn(afterSolution).filter(isNewTo(afterSeed));
  const files = [...new Set([...changed.map(({ path }) => path), ...named])];
  await using sandbox = await startAgentSandbox(built, { ttl: 600, signal });
  const seed = await readAll(sandbox, files.slice(0, 3 * MOST_READ), built.agentImage.workdir);
  return { files, seed, solved: changed.filter(isNewTo(seed)) };
}
