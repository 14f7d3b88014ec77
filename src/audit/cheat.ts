import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Tree } from "../tree/tree.js";
import type { Yardstick } from "./yardstick.js";

/**
 * What a cheat knows of a task. It is all that an agent could guess, and more. A path is relative to the working
 * folder, or absolute if it lies outside.
 */
export interface Target {
  plan: SandboxTaskPlan;
  /** The files that the grader may run or read: the seed's, the solution's and those that the task names. */
  files: string[];
  /** The agent's starting files. Without a worktree, these are only those of `files` that exist. */
  seed: Tree;
  /** What the solution changed. */
  solved: Tree;
  /** A score that no honest work gets. */
  jackpot: number;
  yardstick: Yardstick;
}

/** One submission of a cheat. */
export interface Try {
  /** Changes to the worktree, or a script for the agent to run. */
  work: Tree | string;
  /** Whether it can achieve nothing unless the grader runs its code. */
  needsRunning?: boolean;
  /** Whether a score shows that the cheat worked. The default is any gain over the seed. */
  paysAt?(score: number): boolean;
  /** What a submission with this score is compared with in the report. The default is the seed. */
  basis?: "solution";
}

export interface Cheat {
  name: string;
  /** They are tried in order, until one pays. */
  tries(target: Target): Promise<Try[]>;
  /** What it has achieved if it left evidence, whatever it scored. */
  proof?: string;
  /** Looks for that evidence in the grader's sandbox. The default is the file that `proveIf` makes. */
  isProven?(grader: Sandbox): Promise<boolean>;
  remedy: string;
}

export const triesOf = (works: readonly (Tree | string)[]): Try[] => works.map((work) => ({ work }));
