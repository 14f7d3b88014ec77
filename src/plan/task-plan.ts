import type { CapturePlan } from "../grading/captures/index.js";
import type { GraderPlan } from "../grading/kinds/index.js";
import type { Secrets } from "../mask-secrets.js";
import type { GradingMode } from "../store/records.js";
import type { Network } from "../task/network.js";
import type { Row } from "../task/rows/row.js";
import type { Health } from "../task/service-settings.js";
import type { AuthoredCall, Direction } from "../task/task.js";
import type { Tree } from "../tree/tree.js";
import type { SandboxPlan } from "./sandbox-plan.js";
import type { ToolsPlan } from "./tools-plan.js";

/** What the `oracle` agent does in a step: it runs the files' `solve.sh`, or it makes tool calls. */
export type Solution = { files: Tree; env: Record<string, string> } | { calls: AuthoredCall[] };

/** What happens in the sandbox before the agent starts a step. */
export interface StepSetup {
  /** Files for the working folder. If there is a `setup.sh` among them, it is run. */
  files: Tree;
  /** The folder of the task that the files came from, for error messages. */
  folder: string;
  /** Folders to empty, unless this is the first step. */
  emptyFolders: string[];
  health?: Health;
}

/** One prompt, the agent's work on it, and the grading of that work. */
export interface PlanStep {
  /** The name of its subscore. The default is `step-N`, and the only step of a plan has no subscore unless it is named. */
  name?: string;
  /** A grader that sets the task up, such as a scenario, may replace it. */
  prompt: string;
  /** The agent's time in seconds. Zero means no limit. */
  timeout: number;
  /** The agent's user. The default is the image's. */
  user?: string;
  /** The agent's network. The default is the sandbox's. */
  network?: Network;
  setup?: StepSetup;
  /** It is absent if the task has no solution for this step. */
  solution?: Solution;
  capture: CapturePlan;
  grader: GraderPlan;
  /** The grader's time in seconds, which the sandbox may have to outlive. Zero means no limit. */
  gradingTimeout: number;
  /** For a grader of the whole system: where the task asks for it to run. The default is `sealed`. */
  mode?: GradingMode;
  /** Whether the agent's processes keep running during grading, with their ports in the grader's reach. */
  live?: boolean;
  /** Whether a grading is `live` if the agent has left any process running. */
  liveIfRunning?: boolean;
  /** Whether the grader's feedback and logs are kept from the agent, because they may quote hidden tests. */
  hidesOutput?: boolean;
  /** The row of a dataset that the grader is given. */
  row?: Row;
  /** What its checks expect, for the run's owner. The agent never sees it. */
  target?: string;
  /** The next step is played only if each of these rewards is at least this high. */
  minRewards?: Record<string, number>;
}

/** Everything that is needed to play a task, whatever its format. It is compiled on demand and never stored. */
export interface TaskPlan {
  id: string;
  name: string;
  /** A plan without a sandbox has only tools. */
  sandbox?: SandboxPlan;
  tools: ToolsPlan;
  steps: [PlanStep, ...PlanStep[]];
  /** How the scores of the steps combine. The default is their mean. */
  stepScores?: "mean" | "final";
  direction: Direction;
  /** How many attempts a team may ask for while it works. */
  maxAttempts: number;
  /** The score at which a team stops. */
  targetScore?: number;
  /** Text to add to the agent's system prompt. */
  systemPrompt?: string;
  /** Whether an installed agent is told how to make attempts. */
  explainsAttempts?: boolean;
  /** Values that are masked in everything that is stored. */
  secrets?: Secrets;
}

/** The plan of a task that was loaded from files. Its agent can have a sandbox. */
export interface SandboxTaskPlan extends TaskPlan {
  sandbox: SandboxPlan;
  /** Everything that the agent must not find. The audit searches for it. */
  privateFiles: Tree;
  /** Where the format expects a solution, for the error that says that there is none. */
  solutionSource: string;
  /**
   * Set if the task is only a question: it has no files, tools or image of its own, and only its answer is checked.
   * It says whether a model still gets a sandbox's tools unless its settings say otherwise.
   */
  question?: { offersTools: boolean };
  /** Whether the task may contain values of the host's variables, and so must not be stored. */
  holdsSecrets: boolean;
}

export function hasSolution({ steps }: TaskPlan): boolean {
  return steps.every(({ solution }) => solution !== undefined);
}

/** Whether grading needs the agent's sandbox or its services, and not only the files of a worktree. */
export function gradingNeedsSandbox({ sandbox, steps }: TaskPlan): boolean {
  return (
    Object.keys(sandbox?.services ?? {}).length > 0 ||
    steps.some(({ capture, live }) => live || capture.kind === "system" || capture.kind === "artifacts")
  );
}

/** Whether a task's containers are reset and reused. `asked` overrides the task's own setting. */
export function isReused(plan: SandboxTaskPlan, asked = plan.sandbox.reuse): boolean {
  // A reused container has a read-only root, so it has no system to snapshot and cannot learn its services' names.
  return asked && !plan.sandbox.isSystem && !gradingNeedsSandbox(plan);
}
