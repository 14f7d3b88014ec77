import type { Secrets } from "../mask-secrets.js";
import type { Tree } from "../tree/tree.js";
import type { Check } from "./check.js";
import type { TaskConfig } from "./config.js";
import type { Row, Rows } from "./rows/row.js";

/** Where the worktree is, in the agent's sandbox and in the grader's. */
export const WORKSPACE = "/workspace";
/** Where the grader finds its private files. */
export const PRIVATE = "/grading/private";
/** Where the `oracle` agent finds the solution. */
export const SOLUTION = "/solution";

/** A TypeScript grader, among the grader's sources. */
export const BUNDLE = "grader.mjs";
/** Where `grader.setup` runs, below the grader's sources: deep enough for paths such as `../grader`. */
export const TASK_IN_SOURCE = "up4/up3/up2/up1/task";

/** A call of a tool that a task's author wrote down. */
export interface AuthoredCall {
  name: string;
  arguments: Record<string, unknown>;
}

/** The grader that a task names. Its format compiles this to one of the kinds in src/grading/kinds/. */
export type GraderSpec =
  | { kind: "command"; command: string }
  | { kind: "checks"; checks: Check[] }
  /** A TypeScript file among the private files. */
  | { kind: "script"; path: string }
  /** A Python class, as `module:Class`. An empty entrypoint stands for eval/grader.py. */
  | { kind: "python"; entrypoint: string }
  /** A grader that the format's own fields describe, such as the script tests/test.sh. */
  | { kind: "verifier" }
  /** A scenario of one of the task's MCP servers. */
  | { kind: "scenario"; name: string; args: Record<string, unknown> }
  /** Calls to those servers' tools, which set the task up and grade it. */
  | { kind: "calls"; setup: AuthoredCall[]; evaluate: AuthoredCall[]; showsSetup?: boolean };

/**
 * A task as it was loaded, with its files already divided by who may see them. Runs store tasks in this shape, so
 * a field must keep its meaning. A format may add fields that only its own `compile` reads.
 */
export interface Task {
  /** A hash of all the content. */
  id: string;
  name: string;
  prompt: string;
  config: TaskConfig;
  grader: GraderSpec;
  /** The agent's starting files. */
  seed: Tree;
  /** The task's own Dockerfile, and the files that it may copy. If the task also names an image, this is the fallback. */
  dockerfile?: { text: string; context: Tree };
  /** Files that only the grader sees. */
  private: Tree;
  /** Files for the grader's image layer: what `grader.setup` installs from, or a bundled TypeScript grader. */
  graderSource: Tree;
  /** Files that only the `oracle` agent sees: `solve.sh`, or a folder with one for each step. */
  solution?: Tree;
  /** The build contexts of services and separate verifiers, and the files that steps add. */
  extras?: Tree;
  /** Images to use in place of those that it names. */
  aliases?: Record<string, string>;
  /** The host's variables that it was given. Such a task is not stored, and the values are masked in its results. */
  secrets?: Secrets;
  /** With these, the task stands for a dataset, and its prompt and checks have placeholders. */
  rows?: Rows;
  /** The one row that this task was made of. */
  row?: Row;
  /** Where it was loaded from and how, so that a regrade can load it again. */
  origin?: { path: string; options: object };
  warnings: string[];
}

export type Direction = TaskConfig["grader"]["direction"];

/** Whether `score` is better than `other`, by the task's direction. */
export function beats(direction: Direction, score: number, other: number): boolean {
  return direction === "maximize" ? score > other : score < other;
}

/** The score that counts as a pass. Where lower is better, there is one only if the task has a target. */
export function passingScore(target: number | undefined, direction: Direction): number | undefined {
  return target ?? (direction === "maximize" ? 1 : undefined);
}
