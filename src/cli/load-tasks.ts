import { type LoadOptions, loadTask, loadTasks } from "../formats/load-task.js";
import { imagePair } from "../task/image-map.js";
import type { Task } from "../task/task.js";
import { note } from "./output.js";

export interface CommonOptions extends LoadOptions {
  /** Each as `NAME=IMAGE`. */
  image?: string[];
  json?: boolean;
}

const SHOWN_WARNINGS = 50;

function withImages(options: CommonOptions): LoadOptions {
  const pairs = (options.image ?? []).map((pair) => imagePair(pair, `--image ${pair}`));
  return { ...options, images: Object.fromEntries(pairs) };
}

function warn(tasks: Task[]): void {
  const all = [...new Set(tasks.flatMap(({ warnings }) => warnings))];
  for (const warning of all.slice(0, SHOWN_WARNINGS)) note(`warning: ${warning}`);
  if (all.length > SHOWN_WARNINGS) note(`warning: and ${all.length - SHOWN_WARNINGS} more.`);
}

export async function loadAndWarn(location: string, options: CommonOptions): Promise<Task> {
  const task = await loadTask(location, withImages(options));
  warn([task]);
  return task;
}

export async function loadAllAndWarn(locations: string[], options: CommonOptions): Promise<Task[]> {
  const lists: Task[][] = [];
  for (const location of locations) lists.push(await loadTasks(location, withImages(options)));
  warn(lists.flat());
  return lists.flat();
}
