import type { PreparedGrader } from "../grading/grader.js";
import type { TaskPlan } from "../plan/task-plan.js";
import type { ContainerPlan } from "../sandbox/container.js";
import type { Instance } from "../tools/instance.js";
import type { TaskSandbox, TaskSandboxOptions } from "./task-sandbox.js";

export type Trace = (type: string, data: object) => void;

/** Starts the parts of a plan that need containers. */
export interface ContainerStarter {
  /** The name of the agent's image. */
  image: string;
  startSandbox(stepIndex: number, options: TaskSandboxOptions): Promise<TaskSandbox>;
  /** Starts the plan's MCP servers, if it has any, while the sandbox is starting. */
  startTools(
    starting: Promise<TaskSandbox>,
    trace: Trace,
    signal?: AbortSignal,
  ): Promise<Instance | undefined>;
  /** Keeps a container ready until the result is disposed of. */
  keepWarm(container: ContainerPlan): Disposable | undefined;
}

/**
 * A plan with the means to play it. A session is given these instead of importing them, so that `proctor/environment`
 * can be bundled into an image without the code for containers.
 */
export interface PlayableTask {
  plan: TaskPlan;
  /** Each step's grader. */
  graders: readonly PreparedGrader[];
  /** For a plan with a sandbox. */
  containers?: ContainerStarter;
  /** For a plan without a sandbox: tools that the caller has connected, and will close. */
  tools?: Instance;
}
