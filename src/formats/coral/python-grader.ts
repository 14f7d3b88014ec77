import { posix } from "node:path";
import { ProctorError } from "../../errors.js";
import { SCRIPT_FILE } from "../../task/config.js";
import type { ConfigFile } from "../../task/config-file.js";
import { TASK_IN_SOURCE } from "../../task/task.js";
import { findFile, isWithin, placedUnder, type Tree } from "../../tree/tree.js";
import { unusedSetupWarnings } from "../native/choose-grader.js";
import type { ChosenGrader } from "../native/load-yaml.js";
import { pathsNamedIn, scanOutside, type TaskLocation } from "../native/outside-folders.js";

const DEFAULT_GRADER = "eval/grader.py";

/** Whether a task's only grader is a Python class. */
export function hasPythonGrader({ config }: ConfigFile, tree: Tree): boolean {
  const { command, checks, scenario, entrypoint } = config.grader;
  if (command || checks || scenario) return false;
  return entrypoint ? !SCRIPT_FILE.test(entrypoint) : findFile(tree, DEFAULT_GRADER) !== undefined;
}

/** The folders outside the task that `grader.setup` names, at their paths in the grader's layer. */
async function outsideSources(file: ConfigFile, where: TaskLocation): Promise<Tree> {
  const paths = new Set(pathsNamedIn(file.config.grader.setup).map((path) => posix.normalize(path)));
  const parts = [...paths]
    .filter((path) => isWithin(path, ".."))
    .map(async (path) => {
      const place = posix.join(TASK_IN_SOURCE, path);
      if (place === "." || isWithin(place, "..")) {
        throw new ProctorError(
          "bad_task",
          file.about(["grader", "setup"], `needs ${path}, which is too far outside the task.`),
        );
      }
      return placedUnder(place, await scanOutside(path, ["grader", "setup"], file, where));
    });
  return (await Promise.all(parts)).flat();
}

export function choosePythonGrader(file: ConfigFile, tree: Tree): ChosenGrader {
  const { entrypoint, setup } = file.config.grader;
  const spec = { kind: "python", entrypoint } as const;
  if (!entrypoint) {
    const problem = `relies on ${DEFAULT_GRADER}, which is deprecated. Name a packaged grader in grader.entrypoint.`;
    return {
      spec,
      warnings: [file.about(["grader"], problem), ...unusedSetupWarnings(file)],
      sourcePaths: [],
    };
  }
  const [top] = entrypoint.split(/[.:]/);
  const isPackage = (path: string) =>
    !isWithin(path, "seed") && [top, `${top}.py`].includes(posix.basename(path));
  const chosen = { spec, warnings: [], sourcePaths: tree.map(({ path }) => path).filter(isPackage) };
  if (setup.length === 0) return chosen;
  return {
    ...chosen,
    async source({ open, hidden, where }) {
      const own = [...open.filter(({ path }) => !isWithin(path, "seed")), ...hidden];
      // Some of these files may be outside the task's folder, which the id would not otherwise cover.
      return {
        files: [...(await outsideSources(file, where)), ...placedUnder(TASK_IN_SOURCE, own)],
        inId: true,
      };
    },
  };
}
