import type { Builder, Image } from "../image/build-image.js";
import type { Backend } from "../sandbox/backend.js";
import type { ContainerPlan } from "../sandbox/container.js";
import type { Download } from "../sandbox/downloads.js";
import type { SandboxHost } from "../sandbox/pool.js";
import type { Sandbox, SandboxSpec } from "../sandbox/sandbox.js";
import type { Grade, Isolation } from "../store/records.js";
import type { Row } from "../task/rows/row.js";
import type { Instance } from "../tools/instance.js";
import type { Tree } from "../tree/tree.js";
import type { Submission } from "./submission.js";

export interface Graded {
  grade: Grade;
  /** Files that the grader left for the task's author. */
  logs: Tree;
  /** Whether the grading ran out of time, memory, processes or storage, which submitted code may have caused. */
  hitLimit?: boolean;
  /** The destinations that the grading connected to, and which of them failed. */
  downloads?: Download[];
}

export interface GradingOptions extends Pick<SandboxSpec, "onConnection" | "signal"> {
  /** Who made the attempt, and how. A Python grader can read this. */
  attempt: { agent: string; commit?: string; tune?: boolean };
  row?: Row;
  /** Called with the grader's sandbox before it is removed. */
  inspect?(sandbox: Sandbox): Promise<void>;
}

/** The grader of one step, ready for submissions. */
export interface StepGrader {
  /** How well it keeps submitted code apart from itself. A grade may report a lower level. */
  isolation: Isolation;
  /** The prompt that its setup produced, which replaces the step's. */
  prompt?: string;
  /** Its container, if that can be started while the agent is still working. */
  container?: ContainerPlan;
  /** Where it mounts volumes on a snapshot. The agent is kept from leaving files or links at these paths. */
  mountPoints?: string[];
  /** If this throws, the attempt gets a null score with the error. */
  grade(submission: Submission, options: GradingOptions): Promise<Graded>;
  /** Called when a session leaves the step. Only a grader that `start` returned may have it. */
  close?(): Promise<unknown>;
}

/** What a grader's images are built from. */
export interface TaskImages {
  /** Builds images, with the task's aliases applied. */
  builder: Builder;
  /** Starts the grader's containers. */
  host: SandboxHost;
  backend: Backend;
  /** The image as the task describes it, with nothing added. */
  environment: Image;
  agent: Image;
  /** Whether containers are reset and reused. */
  reuse: boolean;
}

/** A kind that grades in a container of its own. It is built once for a task, and grades any number of times. */
export interface ContainerGraderKind<Plan> {
  build(plan: Plan, images: TaskImages): Promise<StepGrader>;
}

/** A kind that grades through a session's tools. It is started for each session, and grades once. */
export interface ToolGraderKind<Plan> {
  start(plan: Plan, tools: Instance, signal?: AbortSignal): Promise<StepGrader>;
}

export type GraderKind<Plan> = ContainerGraderKind<Plan> | ToolGraderKind<Plan>;

/** A grader that is built, or one that each session starts on its own tools. */
export type PreparedGrader =
  StepGrader | { start(tools: Instance, signal?: AbortSignal): Promise<StepGrader> };
