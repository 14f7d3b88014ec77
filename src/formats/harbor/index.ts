import type { TaskFiles } from "../../task/task-files.js";
import type { TaskFormat } from "../format.js";
import { CONFIG } from "../native/load-yaml.js";
import { compileHarborTask } from "./compile.js";
import { loadHarborTask } from "./load-harbor.js";
import { TOML } from "./settings.js";

/** A task that was ported from Terminal-Bench may still have that format's task.yaml, which has no `task:` key. */
async function hasNoNativeConfig(files: TaskFiles): Promise<boolean> {
  return !/(^|^\s*\{\s*)["']?task["']?\s*:/m.test((await files.text(CONFIG)) ?? "");
}

/** Harbor's format: a folder with a task.toml, whose tests/test.sh grades the agent's whole system. */
export const harbor: TaskFormat = {
  folder: { marker: TOML, keepsRepositories: true, matches: hasNoNativeConfig, load: loadHarborTask },
  owns: (task) => task.harbor !== undefined,
  compile: compileHarborTask,
};
