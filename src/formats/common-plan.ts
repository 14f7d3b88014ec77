import type { GraderPlan } from "../grading/kinds/index.js";
import type { ImagePlan } from "../image/environment-image.js";
import type { SandboxPlan } from "../plan/sandbox-plan.js";
import type { PlanStep, SandboxTaskPlan } from "../plan/task-plan.js";
import type { Task } from "../task/task.js";
import { subtree } from "../tree/tree.js";

// Every format translates its settings into those of task.yaml. This file compiles that shared part.

/** Plans the image of a service or a verifier: a named image, or else the build in a folder of the task's extras. */
export function extraImage(
  task: Task,
  name: string | undefined,
  folder: string,
  platform?: string,
): ImagePlan {
  return {
    platform,
    task: task.name,
    title: `${folder} of ${task.name}`,
    timeout: task.config.environment.build_timeout,
    ...(name ? { name } : { dockerfile: { context: subtree(task.extras ?? [], folder) } }),
  };
}

function sandboxPlan(task: Task): SandboxPlan {
  const { environment, workspace } = task.config;
  const { cpus, memory, pids, runtime, shm, storage, network, reuse } = environment;
  const services = Object.entries(environment.services).map(([name, service]) => [
    name,
    {
      ...service,
      image: extraImage(task, service.image, `services/${name}`, service.platform),
      runtime: service.runtime ?? runtime,
    },
  ]);
  return {
    image: {
      task: task.name,
      title: `the Dockerfile of ${task.name}`,
      name: environment.image,
      platform: environment.platform,
      dockerfile: task.dockerfile,
      timeout: environment.build_timeout,
    },
    aliases: task.aliases,
    seed: task.seed,
    emptyFolders: [],
    ownHostNames: [],
    resources: { cpus, memory, pids, runtime, shm },
    storage,
    network,
    isSystem: workspace.snapshot === "system",
    reuse,
    services: Object.fromEntries(services),
  };
}

/** Compiles everything except the steps, and how the sandbox gets its files. */
export function commonPlan(task: Task): Omit<SandboxTaskPlan, "steps"> {
  const { agents, environment, grader } = task.config;
  return {
    id: task.id,
    name: task.name,
    sandbox: sandboxPlan(task),
    tools: { sources: environment.tools.map((settings) => ({ kind: "image", settings })) },
    direction: grader.direction,
    maxAttempts: agents.max_attempts,
    targetScore: agents.target_score,
    explainsAttempts: Boolean(agents.runtime) && agents.max_attempts > 0,
    secrets: task.secrets,
    privateFiles: task.private,
    solutionSource: "solution/solve.sh",
    holdsSecrets: task.secrets !== undefined,
  };
}

/** Compiles a task that has one step, whose agent works in a worktree. `changes` override fields of that step. */
export function worktreePlan(
  task: Task,
  grader: GraderPlan,
  changes: Partial<PlanStep> = {},
): SandboxTaskPlan {
  const { agents, environment, workspace, grader: settings } = task.config;
  const common = commonPlan(task);
  const step: PlanStep = {
    prompt: task.prompt,
    timeout: agents.timeout,
    solution: task.solution && { files: task.solution, env: {} },
    capture:
      workspace.snapshot === "system" ? { kind: "system" } : { kind: "worktree", history: workspace.history },
    grader,
    gradingTimeout: settings.timeout,
    mode: settings.mode,
    live: settings.live,
    // Submitted code can read exposed tests and print them, so the grader's output may quote them.
    hidesOutput: settings.expose.length > 0 && !settings.show_output,
    ...changes,
  };
  const worktree = { setup: workspace.setup, user: environment.user };
  return { ...common, sandbox: { ...common.sandbox, worktree }, steps: [step] };
}

/** The fields of a step that is graded through its tools. Its worktree is only kept for the record. */
export const GRADED_BY_TOOLS: Partial<PlanStep> = { capture: { kind: "worktree" }, hidesOutput: false };
