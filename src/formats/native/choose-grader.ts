import { ProctorError } from "../../errors.js";
import { SCRIPT_FILE } from "../../task/config.js";
import type { ConfigFile } from "../../task/config-file.js";
import { BUNDLE, type GraderSpec } from "../../task/task.js";
import { fileOf, findFile, type Tree } from "../../tree/tree.js";
import { bundleScript } from "./bundle-script.js";
import type { ChosenGrader } from "./load-yaml.js";

function specOf({ config, about, warnings }: ConfigFile, tree: Tree): GraderSpec {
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
  if (!SCRIPT_FILE.test(entrypoint))
    throw refuse(["grader"], "names no grader. Set grader.command, grader.checks or grader.entrypoint.");
  const path = entrypoint.replace(/^\.\//, "");
  if (findFile(tree, path)) return { kind: "script", path };
  throw refuse(["grader", "entrypoint"], `names ${path}, which is not in the task's folder.`);
}

/** Warns of `grader.setup` in a task whose grader does not use it. */
export function unusedSetupWarnings({ about, config }: ConfigFile): string[] {
  const problem = "is only for a Python grader.entrypoint, and is ignored. Use workspace.setup.";
  return config.grader.setup.length > 0 ? [about(["grader", "setup"], problem)] : [];
}

export function chooseGrader(file: ConfigFile, tree: Tree): ChosenGrader {
  const spec = specOf(file, tree);
  const warnings = unusedSetupWarnings(file);
  if (spec.kind !== "script") return { spec, warnings, sourcePaths: [] };
  return {
    spec,
    warnings,
    sourcePaths: [spec.path],
    source: async ({ hidden }) => ({ files: [fileOf(BUNDLE, await bundleScript(hidden, spec.path))] }),
  };
}
