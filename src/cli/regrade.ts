import { existsSync } from "node:fs";
import type { AgentFailures } from "../dispatch/counted-scores.js";
import type { RunSpec } from "../dispatch/run-spec.js";
import type { Task } from "../task/task.js";
import { follow } from "./follow.js";
import { type CommonOptions, loadAllAndWarn } from "./load-tasks.js";
import { note } from "./output.js";
import { Progress } from "./progress.js";

interface Options extends CommonOptions {
  id?: string;
  concurrency?: number;
  agentFailures?: AgentFailures;
}

/** Loads a run's tasks from where they came, with the flags that they had and then those given now. */
async function loadAgain({ tasks: stored }: RunSpec, given: Options): Promise<Task[] | undefined> {
  const origins = new Map(stored.map(({ origin }) => [JSON.stringify(origin), origin]));
  const tasks: Task[] = [];
  for (const origin of origins.values()) {
    if (!origin || !existsSync(origin.path)) {
      const why = origin
        ? `${origin.path} is gone`
        : "The run does not say which folders its tasks came from";
      note(
        `warning: ${why}, so the tasks are graded as the run stored them. To use a changed grader, name its folder after the run's id.`,
      );
      return undefined;
    }
    const { set = [], allowPath = [], images = {} } = origin.options as CommonOptions;
    const image = [...Object.entries(images).map((pair) => pair.join("=")), ...(given.image ?? [])];
    const options = {
      ...given,
      image,
      set: [...set, ...(given.set ?? [])],
      allowPath: [...allowPath, ...(given.allowPath ?? [])],
    };
    tasks.push(...(await loadAllAndWarn([origin.path], options)));
  }
  return tasks;
}

export async function regrade(run: string, locations: string[], options: Options): Promise<void> {
  const { id, concurrency, agentFailures } = options;
  const progress = new Progress();
  const named =
    locations.length > 0
      ? await progress.whileLoading((onProgress) => loadAllAndWarn(locations, { ...options, onProgress }))
      : undefined;
  await follow(progress, options.json, async ({ runs, store }, watch) => {
    const tasks = named ?? (await loadAgain((await store.runs.find<RunSpec>(run)).spec, options));
    return runs.regrade(run, { tasks, id, concurrency, agentFailures, ...watch });
  });
}
