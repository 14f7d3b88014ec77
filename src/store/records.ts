import { z } from "zod";
import { Failure } from "../errors.js";

// The shapes that are stored and given out. They are here because everything above shares them.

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
  error: Failure.optional(),
  ignored: z
    .array(z.string())
    .optional()
    .describe("Changes that were not graded: protected files, links that lead out."),
  log: z.string().optional().describe("What the grader printed. It is for the task's author: show no agent."),
});
export type Grade = z.output<typeof Grade>;

export function ungraded(error: Failure): Grade {
  return { score: null, error };
}

export const Attempt = Grade.extend({
  id: z.string(),
  task: z.string(),
  submission: z
    .string()
    .optional()
    .describe("A hash of the changes. Absent if the worktree could not be read."),
  answer: z.string().optional(),
  message: z.string().optional(),
  createdAt: z.string(),
});
export type Attempt = z.output<typeof Attempt>;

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
  attempt: z.string().optional(),
  seconds: z.number().optional(),
});
export type Rollout = z.output<typeof Rollout>;

export interface TraceEvent {
  id: number;
  type: string;
  at: string;
  data: Record<string, unknown>;
}
