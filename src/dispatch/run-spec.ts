import { z } from "zod";
import { type AgentSpec, type ChosenAgent, chooseAgent, isAgentObject } from "../agent/spec.js";
import { ProctorError } from "../errors.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import { newId } from "../new-id.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import type { Rollout } from "../store/records.js";
import { Seconds } from "../task/fields.js";
import { rowName } from "../task/rows/choose-row.js";
import type { StoredTask } from "../task/stored-task.js";
import { passingScore, type Task } from "../task/task.js";
import { combinationsOf, countCombinations, type Variant } from "../variants.js";
import { AgentFailures, type Scoring } from "./counted-scores.js";

const Fields = z.record(z.string(), z.unknown());

export const RunSettings = z.object({
  id: z
    .string()
    .regex(/^\w[\w.-]{0,99}$/, "must be up to 100 letters, digits, dots, dashes and underscores")
    .optional(),
  repeat: z.int().min(1).default(1),
  limit: z
    .int()
    .min(1)
    .optional()
    .describe("Play only the first so many tasks, where each row counts as one."),
  keepSnapshots: z
    .boolean()
    .optional()
    .describe("Store each agent's whole system where that is what is graded, so that it can be regraded."),
  variants: z
    .union([Fields, z.array(Fields).min(1)], "must be a map of lists, or a list of maps")
    .optional()
    .describe(
      "Each list is tried in every combination. The key `agent` and an agent's settings change the agent.",
    ),
  concurrency: z
    .int()
    .min(1)
    .max(LIMITS.concurrency)
    .optional()
    .describe("The default is what the engine has room for."),
  reuse: z.boolean().optional().describe("In place of each task's environment.reuse."),
  retries: z.int().min(0).max(10).default(2).describe("Of a rollout, after a fault of the infrastructure."),
  maxTokens: z.int().min(1).optional().describe("No rollout starts once the run has spent so many."),
  maxCost: z
    .number()
    .positive()
    .optional()
    .describe("No rollout starts once the run has spent so many dollars."),
  timeout: Seconds.min(1).optional().describe("Seconds for the whole run."),
  agentFailures: AgentFailures.optional(),
  idempotencyKey: z
    .string()
    .min(1)
    .max(255)
    .optional()
    .describe("The same request with the same key gives the same run."),
});

export const Budget = RunSettings.pick({ maxTokens: true, maxCost: true });

export interface RunOptions extends z.input<typeof RunSettings>, Watch {
  tasks: readonly Task[];
  /** The default is the task's `agents.runtime`, or else `oracle`. */
  agent?: AgentSpec;
  /** @internal The name of the token that asks. */
  token?: string;
}

export interface Watch {
  /** Called whenever a rollout starts, waits for input or ends. */
  onRollout?(rollout: Rollout): void;
  /** Aborting cancels the run. */
  signal?: AbortSignal;
}

export const RegradeInfo = z.object({
  of: z.string().describe("The run whose submissions this one grades again."),
  leftOut: z.int().describe("How many of that run's rollouts have no task or row here."),
  leftOutTasks: z.array(z.string()).describe("The first few of their tasks."),
});
export type RegradeInfo = z.output<typeof RegradeInfo>;

/** A run as the store has it. */
export interface RunSpec extends z.output<typeof RunSettings>, Scoring {
  tasks: StoredTask[];
  agent?: unknown;
  /** An agent is an object of the program that made the run, and is not stored. */
  hasOwnAgent?: boolean;
  /** The models that its agents name. Runs of earlier versions do not have it. */
  models?: string[];
  regrade?: RegradeInfo;
}

/** The rollouts of one task and one variant. For a task with rows, it stands for those of each row. */
export interface RolloutGroup {
  task: Task;
  plan: SandboxTaskPlan;
  variant: Variant;
  agent: ChosenAgent;
}

export function variantsOf({ variants }: Pick<RunSpec, "variants">): Variant[] {
  return Array.isArray(variants) ? variants : combinationsOf(variants);
}

export function groupsOf(
  tasks: readonly { task: Task; plan: SandboxTaskPlan }[],
  agent: unknown,
  settings: Pick<RunSpec, "variants" | "repeat"> & { regrade?: object },
  env: NodeJS.ProcessEnv | undefined,
): RolloutGroup[] {
  if (tasks.length === 0) throw new ProctorError("bad_request", "A run needs at least one task.");
  if (nestsTooDeep(settings.variants))
    throw new ProctorError("too_large", `The variants may nest ${LIMITS.nesting} deep at most.`);
  const count = Array.isArray(settings.variants)
    ? settings.variants.length
    : countCombinations(settings.variants);
  const agents = tasks.reduce((sum, { task }) => sum + task.config.agents.count * (task.rows?.count ?? 1), 0);
  if (!settings.regrade && agents * count * settings.repeat > LIMITS.rolloutsPerRun)
    throw new ProctorError(
      "too_large",
      `A run has at most ${LIMITS.rolloutsPerRun.toLocaleString("en")} rollouts.`,
    );
  const variants = variantsOf(settings);
  if (variants.some((variant) => JSON.stringify(variant).length > LIMITS.variant))
    throw new ProctorError("too_large", "A variant must be under 16 KiB as JSON.");
  return tasks.flatMap((compiled) =>
    variants.map((variant) => ({
      ...compiled,
      variant,
      agent: settings.regrade ? "none" : chooseAgent(agent, compiled, variant, env),
    })),
  );
}

/** Lists `repeat` teams for each task or row and each variant, with a rollout for each agent. `Layout` depends on this order. */
export function* rolloutsOf(
  tasks: readonly { task: Task; rowIds?: readonly string[] }[],
  settings: Pick<RunSpec, "variants" | "repeat">,
): Generator<Rollout> {
  const variants = variantsOf(settings);
  for (const { task, rowIds = [undefined] } of tasks)
    for (const row of rowIds)
      for (const variant of variants) {
        const shared = {
          task: row === undefined ? task.name : rowName(task.name, row),
          taskId: task.id,
          group: newId("group"),
          ...(Object.keys(variant).length > 0 && { variant }),
        };
        for (let left = settings.repeat * task.config.agents.count; left > 0; left--)
          yield { id: newId("rollout"), ...shared, status: "queued", score: null };
      }
}

/** Whether a group's agent can answer its task without a sandbox, so that no container is started. */
export function isQuestion({ plan: { question }, agent }: RolloutGroup): boolean {
  if (!question || typeof agent === "string") return question !== undefined && agent === "none";
  if (!isAgentObject(agent) && ("command" in agent || "preset" in agent)) return false;
  const { allowedTools } = isAgentObject(agent) ? agent.options : agent;
  return allowedTools ? allowedTools.length === 0 : !question.offersTools;
}

export function passesOf(tasks: readonly Task[]): RunSpec["passes"] {
  const entries = tasks.flatMap(({ id, config: { agents, grader } }) => {
    const score = passingScore(agents.target_score, grader.direction);
    return score === undefined ? [] : [[id, { score, direction: grader.direction }]];
  });
  return Object.fromEntries(entries);
}

/** Returns nothing if no task sets one, so that a repeated request still equals the run that an earlier version stored. */
export function failureScoresOf(tasks: readonly Task[]): RunSpec["failureScores"] {
  const entries = tasks.flatMap(({ id, config: { grader } }) =>
    grader.failure_score === undefined ? [] : [[id, grader.failure_score]],
  );
  return entries.length > 0 ? Object.fromEntries(entries) : undefined;
}
