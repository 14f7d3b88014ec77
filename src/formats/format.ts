import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { HostGrants } from "../task/host-grants.js";
import type { Task } from "../task/task.js";
import type { TaskFiles } from "../task/task-files.js";

export interface FormatOptions extends HostGrants {
  /** Overrides, each as `key.path=value` with the value in YAML. */
  set?: readonly string[];
  /** Folders outside the task that it may use. */
  allowPath?: readonly string[];
}

/** Reads a task that is a folder, or an archive of one. */
export interface FolderLoader {
  /** The file that marks a folder as a task. */
  marker: string;
  /** Whether the loader gets the `.git` of each repository in a subfolder. No loader gets the task's own. */
  keepsRepositories?: boolean;
  /** Decides between formats whose markers are all in the folder. Without it, the marker is enough. */
  matches?(files: TaskFiles, options: FormatOptions): Promise<boolean>;
  load(files: TaskFiles, options: FormatOptions, folderName: string): Promise<Task>;
}

/** Reads a file that lists many tasks. */
export interface ListLoader {
  fileName: RegExp;
  /** Tells such a file from the other files of that name in a dataset. */
  matches(path: string): Promise<boolean>;
  load(path: string, options: FormatOptions): Promise<Task[]>;
}

export interface TaskFormat {
  folder?: FolderLoader;
  list?: ListLoader;
  /** Whether this format loaded the task. The task may come from a store that an earlier release wrote. */
  owns(task: Task): boolean;
  /** Translates the task into a plan. It reads no files, and does not change the task. */
  compile(task: Task): SandboxTaskPlan;
}
