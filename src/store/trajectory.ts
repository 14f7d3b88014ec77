import { z } from "zod";
import type { TraceEvent } from "./records.js";
import { added, NO_USAGE, Usage } from "./usage.js";

/** What a model said in one turn. */
export const Said = z.object({
  text: z.string(),
  reasoning: z.string().optional(),
  toolCalls: z.array(
    z.object({
      id: z.string(),
      name: z.string(),
      arguments: z.string().describe("As the model wrote them: JSON, or broken."),
    }),
  ),
  usage: Usage.optional(),
  finishReason: z.string().optional(),
  promptTokenIds: z.array(z.int()).optional(),
  tokenIds: z.array(z.int()).optional(),
  logprobs: z.array(z.object({ token: z.string(), logprob: z.number() })).optional(),
});
export type Said = z.output<typeof Said>;

const timed = { at: z.string().describe("When it ended."), seconds: z.number().optional() };
const images = z.array(z.object({ mimeType: z.string(), data: z.string() })).optional();

export const Step = z.discriminatedUnion("role", [
  z.object({ role: z.enum(["system", "user"]), text: z.string(), ...timed }),
  Said.extend({ role: z.literal("assistant"), model: z.string().optional(), ...timed }),
  z.object({
    ...{
      role: z.literal("tool"),
      callId: z.string(),
      name: z.string().optional(),
      text: z.string(),
      images,
      isError: z.boolean(),
      ...timed,
    },
    agent: z.unknown().optional().describe("The trajectory of the agent that this tool is."),
  }),
]);
export type Step = z.output<typeof Step> & { agent?: Trajectory };
export type NewStep = Step extends infer Each ? (Each extends unknown ? Omit<Each, "at"> : never) : never;

export interface Trajectory {
  tools: { name: string; description?: string; inputSchema: object }[];
  steps: Step[];
  /** With that of the agents that it called. */
  usage: Usage;
}

/** What an agent did in a rollout's last try, from its trace. Each agent's events bear its `span`. */
export function trajectoryOf(events: readonly TraceEvent[], span = "main"): Trajectory {
  const lastTry = events.slice(events.findLastIndex(({ type }) => type === "rollout.started") + 1);
  const own = lastTry.filter(({ data }) => data.span === span);
  const invoked = own.filter(({ type }) => type === "tool.agent.invoked").map(({ data }) => data);
  const steps = own.flatMap(({ type, at, data: { span: _, ...data } }) => {
    if (type !== "agent.step") return [];
    const index = invoked.findIndex(({ callId }) => data.role === "tool" && callId === data.callId);
    const child = index < 0 ? undefined : String(invoked.splice(index, 1)[0]?.child);
    return [{ ...data, at, ...(child && { agent: trajectoryOf(lastTry, child) }) } as Step];
  });
  return {
    tools: (own.findLast(({ type }) => type === "agent.tools")?.data.tools ?? []) as Trajectory["tools"],
    steps,
    usage: steps.reduce(
      (sum, step) => added(sum, step.role === "assistant" ? step.usage : step.agent?.usage),
      NO_USAGE,
    ),
  };
}
