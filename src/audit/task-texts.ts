import { MiB } from "../limits.js";
import type { PlanStep, SandboxTaskPlan } from "../plan/task-plan.js";
import { contentOf, type FileEntry, placedUnder, type Tree } from "../tree/tree.js";

const MOST_SCRIPTS = 200;
const SCRIPT = /\.(py|(ba)?sh|[cm]?[jt]s|patch|diff)$/;

export const filesIn = (tree: Tree): FileEntry[] => tree.filter((entry) => entry.type === "file");

/** The files of every step's solution. Those of a named step are in a folder of that name. */
export function solutionFilesOf(steps: readonly PlanStep[]): Tree {
  return steps.flatMap(({ name, solution }) => {
    const files = solution && "files" in solution ? solution.files : [];
    return name ? placedUnder(name, files) : files;
  });
}

async function scriptsIn(tree: Tree): Promise<string> {
  const scripts = filesIn(tree).filter(({ path, size }) => SCRIPT.test(path) && size <= MiB);
  return (await Promise.all(scripts.slice(0, MOST_SCRIPTS).map(contentOf))).join("\n");
}

export const promptText = ({ steps }: SandboxTaskPlan): string =>
  steps.map(({ prompt }) => prompt).join("\n");

/** The solution's scripts and patches, as one text. */
export const solutionText = ({ steps }: SandboxTaskPlan): Promise<string> =>
  scriptsIn(solutionFilesOf(steps));

/** The grader's command, arguments and checks, as one text. It is empty for a test script. */
export function settingsText({ steps: [{ grader }] }: SandboxTaskPlan): string {
  if (!("task" in grader)) return "";
  const { command, args, checks } = grader.task.config.grader;
  const stringsIn = (value: unknown): string[] =>
    typeof value === "string"
      ? [value]
      : Object.entries(value ?? {})
          .flat()
          .flatMap(stringsIn);
  return stringsIn([command, args, checks]).join("\n");
}

/** The grader's settings, scripts and patches, as one text. */
export async function graderText(plan: SandboxTaskPlan): Promise<string> {
  return `${settingsText(plan)}\n${await scriptsIn(plan.privateFiles)}`;
}
