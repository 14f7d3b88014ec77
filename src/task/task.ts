import type { TaskConfig } from "./config.js";
import type { Tree } from "./tree.js";

/** Where the worktree is, in the agent's sandbox and in the grader's. */
export const WORKSPACE = "/workspace";
/** Where the grader finds its private files. */
export const PRIVATE = "/grading/private";
/** Where the `oracle` agent finds the solution. */
export const SOLUTION = "/solution";

export type GraderSpec =
  | { kind: "command"; command: string }
  /** A CORAL grader: the class `Grader` in a private file. */
  | { kind: "python-file"; path: string };

/** A task, already divided by who may see what. */
export interface Task {
  /** A hash of all the content. */
  id: string;
  name: string;
  prompt: string;
  config: TaskConfig;
  grader: GraderSpec;
  /** The agent's starting files. */
  seed: Tree;
  /** The task's own Dockerfile, and the files that it may copy. */
  dockerfile?: { text: string; context: Tree };
  /** For the grader alone. */
  private: Tree;
  /** For the `oracle` agent alone. It holds `solve.sh`. */
  solution?: Tree;
  warnings: string[];
}
