import { z } from "zod";
import { Failure } from "../errors.js";
import { Usage } from "./usage.js";

// The shapes that are stored and given out. They are here because everything above shares them.

export const Isolation = z.enum(["strict", "sealed", "user", "none"]);
export type Isolation = z.output<typeof Isolation>;

/** Where the grader of a whole system runs. */
export const GradingMode = z.enum(["sealed", "snapshot", "in_place"]);
export type GradingMode = z.output<typeof GradingMode>;

export const SubScore = z.object({
  name: z.string(),
  value: z.number().nullable(),
  weight: z.number().default(1),
  metadata: z.record(z.string(), z.unknown()).optional(),
});
export type SubScore = z.output<typeof SubScore>;

export const Grade = z.object({
  score: z.number().nullable().describe("A finite number that the grader gave, or null with an error."),
  feedback: z.string().optional().describe("What the grader tells the agent."),
  subscores: z.array(SubScore).optional(),
  metadata: z.record(z.string(), z.unknown()).optional(),
  error: Failure.optional(),
  isolation: Isolation.optional().describe("How far submitted code was kept from the grader, if one ran."),
  snapshot: z
    .enum(["worktree", "system", "artifacts"])
    .optional()
    .describe(
      "What the grader got of the agent's files. Absent if it was the worktree, and `live` is false.",
    ),
  mode: GradingMode.optional().describe("For a task that is graded on a whole system: where its grader ran."),
  unsealed: z
    .string()
    .optional()
    .describe(
      "Why the grade of a whole system does not have the isolation `sealed`, unless the task chose that.",
    ),
  tampering: z
    .array(z.object({ path: z.string(), reason: z.string() }))
    .optional()
    .describe(
      "The agent's changes that a sealed grading ignored. They may well be honest. At most 100 are listed.",
    ),
  live: z
    .boolean()
    .optional()
    .describe("Whether the agent's container was up, and its ports in the grader's reach."),
  ignored: z
    .array(z.string())
    .optional()
    .describe(
      "Changes that were not graded: protected files, links that lead out, ignored output that did not fit.",
    ),
  log: z.string().optional().describe("What the grader printed. It is for the task's author: show no agent."),
});
export type Grade = z.output<typeof Grade>;

export function ungraded(error: Failure): Grade {
  return { score: null, error };
}

export const Attempt = Grade.extend({
  id: z.string(),
  task: z.string(),
  taskId: z.string(),
  direction: z.enum(["maximize", "minimize"]),
  run: z.string().optional(),
  team: z.string().describe("The agents who could see this attempt."),
  agent: z.string(),
  subject: z.string().describe("The rollout or sandbox whose work this is."),
  status: z
    .enum(["improved", "baseline", "regressed", "crashed", "timeout"])
    .describe("The first three compare the score with the best that this agent had before."),
  tune: z.boolean().optional().describe("A cheaper grading, which counts for no best and no leaderboard."),
  commit: z.string().optional().describe("In the agent's own repository."),
  submission: z
    .string()
    .optional()
    .describe("The tree of changes. Absent if the worktree could not be read."),
  originals: z.string().optional().describe("The tree of the seed's files that were changed."),
  logs: z.string().optional().describe("The tree of the grader's eval logs."),
  answer: z.string().optional(),
  message: z.string().optional(),
  createdAt: z.string(),
});
export type Attempt = z.output<typeof Attempt>;

export const StopReason = z.enum([
  "attempt_cap",
  "target_score",
  "time_limit",
  "step_limit",
  "token_limit",
  "context_limit",
  "refusal",
]);
export type StopReason = z.output<typeof StopReason>;

export const PendingCall = z.object({
  id: z.string(),
  name: z.string(),
  arguments: z.record(z.string(), z.unknown()),
  reason: z.string(),
});
export type PendingCall = z.output<typeof PendingCall>;

export const Rollout = Grade.extend({
  id: z.string(),
  task: z.string(),
  taskId: z.string(),
  status: z
    .enum(["queued", "running", "need_input", "success", "failed", "blocked", "cancelled"])
    .describe("success: it ran and was graded, whatever the score."),
  agent: z
    .object({
      exitCode: z.int(),
      timedOut: z.boolean(),
      outOfMemory: z.boolean(),
      pidsExhausted: z.boolean(),
    })
    .optional()
    .describe("How the agent's command ended."),
  warning: z
    .string()
    .optional()
    .describe(
      "What the user should know although the rollout went on, such as a setting that the model ignores, or a solution that failed.",
    ),
  unenforced: z.array(z.string()).optional().describe("The limits that its engine did not enforce."),
  attempt: z.string().optional(),
  team: z.string().optional(),
  agentName: z.string().optional(),
  stopped: StopReason.optional().describe("What ended the agent's work, unless it did so itself."),
  model: z.string().optional(),
  usage: Usage.optional().describe("Of all its tries."),
  group: z.string().optional().describe("Shared by the rollouts of one task and variant."),
  variant: z.record(z.string(), z.unknown()).optional(),
  tries: z.int().optional().describe("More than 1 after a fault of the infrastructure."),
  pending: z.array(PendingCall).optional().describe("The calls that it needs input for."),
  seconds: z.number().optional(),
});
export type Rollout = z.output<typeof Rollout>;

export interface TraceEvent {
  id: number;
  type: string;
  at: string;
  data: Record<string, unknown>;
}

/** A note or a skill that an agent has shared with its team. */
export interface SharedItem {
  kind: "note" | "skill";
  name: string;
  creator: string;
  /** The tree of its files. */
  tree: string;
  createdAt: string;
}
