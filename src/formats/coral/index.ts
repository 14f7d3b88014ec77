import { worktreePlan } from "../common-plan.js";
import type { TaskFormat } from "../format.js";
import { CONFIG, loadYamlTask, readTaskYaml } from "../native/load-yaml.js";
import { choosePythonGrader, hasPythonGrader } from "./python-grader.js";

/** CORAL's format: a task.yaml whose grader is a Python class. The Python kit provides the API that it imports. */
export const coral: TaskFormat = {
  folder: {
    marker: CONFIG,
    matches: async (files, options) => hasPythonGrader(await readTaskYaml(files, options), files.tree),
    load: (files, options) => loadYamlTask(files, options, choosePythonGrader),
  },
  owns: ({ grader }) => grader.kind === "python",
  compile(task) {
    const entrypoint = "entrypoint" in task.grader ? task.grader.entrypoint : "";
    return worktreePlan(task, { kind: "program", task, program: { language: "python", entrypoint } });
  },
};
