import { stat } from "node:fs/promises";
import { join } from "node:path";
import { codeOf, type Failure, failureOf } from "../errors.js";
import { filterOf, findTasks } from "../formats/dataset.js";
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

interface Loaded {
  tasks: Task[];
  /** The path of each task that did not load, with the reason. */
  unloaded: { task: string; error: Failure }[];
}

/** Loads the parts of a dataset one by one, with the filters that `loadTasks` applies. */
async function loadParts(folder: string, parts: string[], options: LoadOptions, into: Loaded): Promise<void> {
  const { keeps, isExcluded } = filterOf(options);
  for (const part of parts) {
    const path = join(folder, part);
    const isList = (await stat(path)).isFile();
    if (isList ? isExcluded(part) : !keeps(part)) continue;
    try {
      const tasks = await loadTasks(path, { ...options, include: [], exclude: [] });
      into.tasks.push(...tasks.filter(({ name }) => !isList || keeps(`${part}/${name}`)));
    } catch (error) {
      into.unloaded.push({ task: path, error: failureOf(error) });
    }
  }
}

/** Loads tasks as `loadAllAndWarn` does, but goes on past those that do not load. It throws if none loads. */
export async function loadWhatLoads(locations: string[], given: CommonOptions): Promise<Loaded> {
  const options = withImages(given);
  const loaded: Loaded = { tasks: [], unloaded: [] };
  const errors: unknown[] = [];
  for (const location of locations) {
    try {
      loaded.tasks.push(...(await loadTasks(location, options)));
    } catch (error) {
      if (codeOf(error) === "bad_request") throw error;
      errors.push(error);
      const parts = await findTasks(location).catch(() => []);
      if (parts.length > 1) await loadParts(location, parts, options, loaded);
      else loaded.unloaded.push({ task: location, error: failureOf(error) });
    }
  }
  if (loaded.tasks.length === 0) throw errors[0];
  warn(loaded.tasks);
  return loaded;
}
