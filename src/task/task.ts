import type { Secrets } from "../mask-secrets.js";
import type { Tree } from "../tree/tree.js";
import type { Check } from "./check.js";
import type { TaskConfig } from "./config.js";
import type { Harbor } from "../formats/harbor/parts.js";
import type { Call } from "../formats/hud/rows.js";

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

export type GraderSpec =
  | { kind: "command"; command: string }
  | { kind: "checks"; checks: Check[] }
  /** A TypeScript file among the private ones. */
  | { kind: "script"; path: string }
  /** A CORAL grader: `module:Class`, or "" for eval/grader.py. */
  | { kind: "python"; entrypoint: string }
  /** Harbor's tests/test.sh. The task's `harbor` has the rest. */
  | { kind: "verifier" }
  /** A scenario of one of the task's MCP servers, by HUD's protocol. */
  | { kind: "scenario"; name: string; args: Record<string, unknown> }
  /** Tools of those servers that set up and grade. */
  | { kind: "calls"; setup: Call[]; evaluate: Call[]; showsSetup?: boolean };

/** An MCP server that is in no container. */
export type OutsideServer =
  | { command: string; args: string[]; env: Record<string, string> }
  | { url: string; headers: Record<string, string> };

/** What a HUD task file says beyond the settings of task.yaml. */
export interface Served {
  outside: Record<string, OutsideServer>;
  /** Whether each server's tools start with its alias. */
  hasPrefixes?: boolean;
  /** Whether it may have values of this machine's variables in it. */
  holdsSecrets?: boolean;
  /** The calls that solve it, for the `oracle` agent. */
  solution: Call[];
  systemPrompt?: string;
  include?: string[];
  exclude?: string[];
}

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
  /** The task's own Dockerfile, and the files that it may copy. It stands in for a Harbor task's image if that cannot be had. */
  dockerfile?: { text: string; context: Tree };
  /** For the grader alone. */
  private: Tree;
  /** For the grader's layer alone: what `grader.setup` installs from, or a bundled TypeScript grader. */
  graderSource: Tree;
  /** For the `oracle` agent alone. It holds `solve.sh`, or a folder with one for each step. */
  solution?: Tree;
  /** What services and separate verifiers are built from, and the files that steps bring. */
  extras?: Tree;
  served?: Served;
  harbor?: Harbor;
  /** Images to use in place of those that it names. */
  aliases?: Record<string, string>;
  /** The variables of this machine that it was given. Such a task is not stored, and they are masked in what is. */
  secrets?: Secrets;
  warnings: string[];
}

/** Whether `score` is better than `other`, by the task's direction. */
export function beats(direction: TaskConfig["grader"]["direction"], score: number, other: number): boolean {
  return direction === "maximize" ? score > other : score < other;
}

/** Whether a task's own MCP servers grade it, and no container of a grader. */
export function isServerGraded(
  grader: GraderSpec,
): grader is Extract<GraderSpec, { kind: "scenario" | "calls" }> {
  return grader.kind === "scenario" || grader.kind === "calls";
}

/** Whether its grade depends on more than the files of a worktree. */
export function outgrowsWorktree({ environment, workspace, grader }: TaskConfig): boolean {
  return workspace.snapshot === "system" || grader.live || Object.keys(environment.services).length > 0;
}

export function hasSolution({ solution, served }: Task): boolean {
  return Boolean(solution ?? served?.solution.length);
}
