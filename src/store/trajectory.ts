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
      sent: z.string().optional().describe("What later requests had in place of broken arguments."),
    }),
  ),
  usage: Usage.optional(),
  finishReason: z.string().optional(),
  rawFinishReason: z.string().optional().describe("In the provider's own words."),
  promptTokenIds: z.array(z.int()).optional(),
  tokenIds: z.array(z.int()).optional(),
  logprobs: z.array(z.object({ token: z.string(), logprob: z.number() })).optional(),
});
export type Said = z.output<typeof Said>;

/** A reply that the model began and that was asked for again. It is paid for, and is no part of the conversation. */
export const Discarded = Said.extend({ reason: z.string() });
export type Discarded = z.output<typeof Discarded>;

const ToolListing = z.object({
  name: z.string(),
  description: z.string().optional(),
  inputSchema: z.record(z.string(), z.unknown()),
});

const timed = { at: z.string().describe("When it ended."), seconds: z.number().optional() };
const images = z.array(z.object({ mimeType: z.string(), data: z.string() })).optional();

export const Step = z.discriminatedUnion("role", [
  z.object({ role: z.enum(["system", "user"]), text: z.string(), images, ...timed }),
  Said.extend({
    role: z.literal("assistant"),
    model: z.string().optional(),
    discarded: z.array(Discarded).optional().describe("Earlier tries at this reply."),
    tools: z
      .array(ToolListing)
      .optional()
      .describe("The tools from this reply on. It is given only if they ever changed."),
    imagesLeftOut: z
      .int()
      .optional()
      .describe("How many of the conversation's images its request did not have."),
    ...timed,
  }),
  z.object({
    ...{
      role: z.literal("tool"),
      callId: z.string(),
      name: z.string().optional(),
      text: z.string(),
      sent: z.string().optional().describe("The text as the model got it, if that differs."),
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
  const lists = own
    .filter(({ type }) => type === "agent.tools")
    .map(({ data }) => data.tools as Trajectory["tools"]);
  const steps: Step[] = [];
  let usage = NO_USAGE;
  /** What has happened since the last reply, and belongs to the next. */
  let pending: { discarded?: Discarded[]; tools?: unknown } = {};
  for (const {
    type,
    at,
    data: { span: _, ...data },
  } of own) {
    if (type === "agent.tools" && lists.length > 1) pending.tools = data.tools;
    if (type === "model.discarded") pending.discarded = [...(pending.discarded ?? []), data as Discarded];
    if (type !== "agent.step" && type !== "model.discarded") continue;
    const index = invoked.findIndex(({ callId }) => data.role === "tool" && callId === data.callId);
    const agent = index < 0 ? undefined : trajectoryOf(lastTry, String(invoked.splice(index, 1)[0]?.child));
    usage = added(usage, agent?.usage ?? (data.usage as Usage | undefined));
    if (type === "agent.step")
      steps.push({ ...data, at, ...(agent && { agent }), ...(data.role === "assistant" && pending) } as Step);
    if (data.role === "assistant") pending = {};
  }
  return { tools: lists.at(-1) ?? [], steps, usage };
}
