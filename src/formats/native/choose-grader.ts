import { ProctorError } from "../../errors.js";
import { ancestorsOf, findFile, isWithin, type Tree } from "../../tree/tree.js";
import { SCRIPT_FILE } from "../../task/config.js";
import type { ConfigFile } from "../../task/config-file.js";
import type { GraderSpec } from "../../task/task.js";

const PYTHON_GRADER = "eval/grader.py";
/** By convention these folders hold the grader, so they are private whether listed or not. */
export const GRADER_FOLDERS = ["eval", "grader"];

export function chooseGrader({ config, about, warnings }: ConfigFile, tree: Tree): GraderSpec {
  const { command, entrypoint, checks, scenario, args } = config.grader;
  const refuse = (path: string[], problem: string) =>
    new ProctorError("bad_task", [about(path, problem), ...warnings].join("\n"));
  if ([command, entrypoint, checks, scenario].filter(Boolean).length > 1) {
    throw refuse(["grader"], "must have only one of command, entrypoint, checks and scenario.");
  }
  if (scenario && config.environment.tools.length === 0)
    throw refuse(["grader", "scenario"], "needs its server in environment.tools.");
  if (scenario) return { kind: "scenario", name: scenario, args };
  if (command) return { kind: "command", command };
  if (checks) return { kind: "checks", checks };
  if (SCRIPT_FILE.test(entrypoint)) {
    const path = entrypoint.replace(/^\.\//, "");
    if (findFile(tree, path)) return { kind: "script", path };
    throw refuse(["grader", "entrypoint"], `names ${path}, which is not in the task's folder.`);
  }
  if (entrypoint || findFile(tree, PYTHON_GRADER)) return { kind: "python", entrypoint };
  throw refuse(["grader"], "names no grader. Set grader.command, grader.checks or grader.entrypoint.");
}

/** The relative paths that shell lines name, such as `./grader` in `uv pip install -e ./grader[fast]`. */
export function pathsNamedIn(lines: readonly string[]): string[] {
  const words = lines.flatMap((line) => line.split(/[\s"'=;&|()[\]]+/));
  return words.filter((word) => /^[\w.]/.test(word)).map((word) => word.replace(/^\.\/|\/+$/g, ""));
}

/** Where the grader's own source is, whether or not `grader.private` lists it. */
export function graderSourcePaths(grader: GraderSpec, setup: readonly string[], tree: Tree): string[] {
  const outsideSeed = tree.map(({ path }) => path).filter((path) => !isWithin(path, "seed"));
  const named = new Set(pathsNamedIn(setup));
  const paths = [...GRADER_FOLDERS, ...outsideSeed.filter((path) => named.has(path))];
  if (grader.kind === "script") return [...paths, grader.path];
  if (grader.kind !== "python" || !grader.entrypoint) return paths;
  const [top] = grader.entrypoint.split(/[.:]/);
  const isPackage = (path: string) =>
    [top, `${top}.py`].includes(path.slice((ancestorsOf(path).at(-1)?.length ?? -1) + 1));
  return [...paths, ...outsideSeed.filter(isPackage)];
}

export function graderWarnings({ about, config }: ConfigFile, grader: GraderSpec): string[] {
  if (grader.kind === "python" && grader.entrypoint) return [];
  const warnings: string[] = [];
  if (grader.kind === "python") {
    warnings.push(
      about(
        ["grader"],
        `relies on ${PYTHON_GRADER}, which is deprecated. Name a packaged grader in grader.entrypoint.`,
      ),
    );
  }
  if (config.grader.setup.length > 0) {
    warnings.push(
      about(
        ["grader", "setup"],
        "is only for a Python grader.entrypoint, and is ignored. Use workspace.setup.",
      ),
    );
  }
  return warnings;
}
