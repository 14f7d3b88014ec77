import { LIMITS } from "../limits.js";
import type { Trees } from "../store/trees.js";
import { bytesOf, type Tree } from "../tree/tree.js";
import { TaskConfig } from "./config.js";
import type { StoredRows } from "./rows/stored-rows.js";
import type { Task } from "./task.js";

const PARTS = ["seed", "private", "graderSource", "solution", "context", "extras"] as const;
type Part = (typeof PARTS)[number];

/** A task as a run keeps it, so that it can be resumed when the folder has changed or gone. */
export interface StoredTask {
  id: string;
  name: string;
  origin?: Task["origin"];
  rows?: StoredRows;
  /** Absent if the task is too large, or holds values of this machine's variables. */
  kept?: { rest: Omit<Task, Part | "dockerfile">; dockerfile?: string; trees: Partial<Record<Part, string>> };
}

/** Saves a task's files, but not its rows. A task that `holdsSecrets` is recorded by its id and name alone. */
export async function storeTask(trees: Trees, task: Task, holdsSecrets: boolean): Promise<StoredTask> {
  const {
    seed,
    private: hidden,
    graderSource,
    solution,
    dockerfile,
    extras,
    origin,
    rows: _,
    ...rest
  } = task;
  const parts: Record<Part, Tree | undefined> = {
    seed,
    private: hidden,
    graderSource,
    solution,
    context: dockerfile?.context,
    extras,
  };
  const bytes = bytesOf(Object.values(parts).flatMap((part) => part ?? []));
  if (bytes > LIMITS.upload.bytes || holdsSecrets) return { id: task.id, name: task.name, origin };
  const ids: Partial<Record<Part, string>> = {};
  for (const part of PARTS) if (parts[part]?.length) ids[part] = await trees.save(parts[part]);
  return { id: task.id, name: task.name, origin, kept: { rest, dockerfile: dockerfile?.text, trees: ids } };
}

/** A task that an earlier version stored lacks the keys that came later. */
function withNewKeys(config: TaskConfig): TaskConfig {
  const defaults = TaskConfig.parse({ task: config.task });
  return {
    ...config,
    environment: { ...defaults.environment, ...config.environment },
    workspace: { ...defaults.workspace, ...config.workspace },
    grader: { ...defaults.grader, ...config.grader },
  };
}

export async function restoreTask(
  trees: Trees,
  { rest, dockerfile, trees: ids }: NonNullable<StoredTask["kept"]>,
): Promise<Task> {
  const [seed = [], hidden = [], graderSource = [], solution, context = [], extras] = await Promise.all(
    PARTS.map((part) => (ids[part] ? trees.get(ids[part]) : undefined)),
  );
  return {
    ...rest,
    config: withNewKeys(rest.config),
    seed,
    private: hidden,
    graderSource,
    solution,
    extras,
    dockerfile: dockerfile === undefined ? undefined : { text: dockerfile, context },
  };
}
