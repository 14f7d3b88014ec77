import { ProctorError } from "../../errors.js";
import type { GraderPlan } from "../../grading/kinds/index.js";
import { LOGS } from "../../grading/test-folders.js";
import type { PlanStep, SandboxTaskPlan } from "../../plan/task-plan.js";
import type { ToolSource } from "../../plan/tools-plan.js";
import { MAIN } from "../../task/service-settings.js";
import { subtree } from "../../tree/tree.js";
import { commonPlan, extraImage } from "../common-plan.js";
import type { Task } from "../public-task.js";
import { type Harbor, type Step, type Verifier, workdirOf } from "./parts.js";

function graderOf(task: Task, harbor: Harbor, verifier: Verifier): GraderPlan {
  const { tests, separate, timeout, user, env, network } = verifier;
  const { environment, grader } = task.config;
  const hasOwnImage = separate?.image || separate?.build;
  return {
    kind: "test-script",
    tests: tests.length > 0 ? tests.flatMap((folder) => subtree(task.private, folder)) : undefined,
    ...{ timeout, user, env, network },
    reward: grader.reward,
    resources: separate?.resources ?? environment,
    containerEnv: (separate ?? harbor).env,
    separate: separate && {
      startup: separate,
      image: hasOwnImage
        ? extraImage(task, separate.image, separate.build ?? "", separate.platform)
        : undefined,
    },
  };
}

function stepOf(task: Task, harbor: Harbor, step: Step): PlanStep {
  const { name, agent, verifier } = step;
  const { agents, grader } = task.config;
  const artifacts = { hooks: verifier.hooks, paths: verifier.artifacts };
  const folder = workdirOf(step);
  return {
    name,
    // A task without [[steps]] uses its own prompt and time limit, which a program may have changed since loading.
    prompt: name ? step.prompt : task.prompt,
    timeout: name ? agent.timeout : agents.timeout,
    user: agent.user,
    network: agent.network,
    setup: {
      files: name ? subtree(task.extras ?? [], folder) : [],
      folder,
      emptyFolders: [LOGS.agent],
      health: step.health,
    },
    solution: task.solution && {
      files: name ? subtree(task.solution, name) : task.solution,
      env: { DEBIAN_FRONTEND: "noninteractive", ...harbor.solutionEnv },
    },
    capture: verifier.separate ? { kind: "artifacts", artifacts } : { kind: "system", artifacts },
    grader: graderOf(task, harbor, verifier),
    gradingTimeout: verifier.timeout,
    mode: grader.mode,
    live: grader.live,
    liveIfRunning: harbor.liveIfRunning && !verifier.separate,
    // The tests run submitted code with their own rights, so their output may quote them.
    hidesOutput: !grader.show_output,
    minRewards: step.minRewards,
  };
}

export function compileHarborTask(task: Task): SandboxTaskPlan {
  if (task.grader.kind !== "verifier" || task.config.workspace.snapshot !== "system") {
    const message = `The Harbor task ${task.name} is graded by its tests, so its grader and workspace.snapshot cannot be changed.`;
    throw new ProctorError("bad_task", message);
  }
  const harbor = task.harbor as Harbor;
  const {
    steps,
    strategy,
    servers,
    solutionEnv: _,
    liveIfRunning: __,
    mounts = [],
    hostNames = [],
    ...startup
  } = harbor;
  const common = commonPlan(task);
  const sources = servers.map((server): ToolSource => {
    const prefix = servers.length > 1 ? server.name.replace(/[^\w-]/g, "_").slice(0, 32) : undefined;
    return { kind: "sandbox", server, prefix };
  });
  const copies = mounts.map(({ folder, ...mount }) => ({
    ...mount,
    files: subtree(task.extras ?? [], folder),
  }));
  const [first, ...rest] = steps;
  return {
    ...common,
    sandbox: {
      ...common.sandbox,
      startup,
      copies,
      emptyFolders: Object.values(LOGS),
      ownHostNames: [MAIN, ...hostNames],
    },
    tools: { sources: [...common.tools.sources, ...sources] },
    steps: [stepOf(task, harbor, first), ...rest.map((step) => stepOf(task, harbor, step))],
    stepScores: strategy,
  };
}
