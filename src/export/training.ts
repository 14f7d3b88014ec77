import type { Step, Trajectory } from "../store/trajectory.js";
import { type Outcome, outcomeOf } from "./outcome.js";
import type { Entry } from "./run-export.js";

type Reply = Extract<Step, { role: "assistant" }>;
type Part = { type: "text"; text: string } | { type: "image_url"; image_url: { url: string } };
export type Image = NonNullable<Extract<Step, { role: "tool" }>["images"]>[number];

/** As OpenAI's Chat Completions have it, which is what chat templates take. */
export type Message =
  | { role: "system" | "user"; content: string | Part[] }
  | {
      role: "assistant";
      content: string;
      reasoning_content?: string;
      tool_calls?: { id: string; type: "function"; function: { name: string; arguments: string } }[];
    }
  | { role: "tool"; tool_call_id: string; content: string | Part[] };

export interface Conversation {
  messages: Message[];
  tools: { type: "function"; function: { name: string; description?: string; parameters: object } }[];
  /** For each reply whose provider told of its tokens. `message` is its index. */
  tokens?: { message: number; promptTokenIds?: number[]; tokenIds?: number[]; logprobs?: number[] }[];
  /** What else is known of each reply. */
  replies?: (Pick<Reply, "model" | "finishReason" | "rawFinishReason" | "discarded" | "imagesLeftOut"> & {
    message: number;
    /** The tools from this reply on, if they ever changed. */
    tools?: Conversation["tools"];
    /** By call id, arguments that were not valid JSON. The conversation went on with `{}` in their place. */
    brokenArguments?: Record<string, string>;
  })[];
  /** The agents that it called as tools. `message` is the index of the result. */
  subagents?: (Conversation & { message: number })[];
}

/** One line of a JSONL export. */
export type TrainingRecord = Outcome & Conversation;

export const dataUrlOf = ({ mimeType, data }: Image): string => `data:${mimeType};base64,${data}`;
export const unlessEmpty = <T>(list: T[]): T[] | undefined => (list.length > 0 ? list : undefined);

export function functionsOf({ tools }: Pick<Trajectory, "tools">): Conversation["tools"] {
  return tools.map(({ name, description, inputSchema }) => ({
    type: "function",
    function: { name, description, parameters: inputSchema },
  }));
}

function messageFor(step: Step): Message {
  if (step.role === "assistant") {
    const calls = step.toolCalls.map(({ id, name, arguments: given, sent = given }) => ({
      id,
      type: "function" as const,
      function: { name, arguments: sent },
    }));
    return {
      role: step.role,
      content: step.text,
      reasoning_content: step.reasoning,
      tool_calls: unlessEmpty(calls),
    };
  }
  const text = (step.role === "tool" && step.sent) || step.text;
  const images = step.images?.map(
    (image): Part => ({ type: "image_url", image_url: { url: dataUrlOf(image) } }),
  );
  const content = images ? [{ type: "text" as const, text }, ...images] : text;
  return step.role === "tool"
    ? { role: step.role, tool_call_id: step.callId, content }
    : { role: step.role, content };
}

function repliesOf(steps: readonly Step[]): NonNullable<Conversation["replies"]> {
  return steps.flatMap((step, message) => {
    if (step.role !== "assistant" || !(step.finishReason || step.discarded || step.tools)) return [];
    const { model, finishReason, rawFinishReason, discarded, imagesLeftOut, tools } = step;
    const broken = step.toolCalls.flatMap(({ id, arguments: written, sent }) =>
      sent ? [[id, written]] : [],
    );
    return {
      ...{ message, model, finishReason, rawFinishReason, discarded, imagesLeftOut },
      tools: tools && functionsOf({ tools }),
      brokenArguments: broken.length > 0 ? Object.fromEntries(broken) : undefined,
    };
  });
}

function conversationOf(trajectory: Trajectory): Conversation {
  const { steps } = trajectory;
  const tokens = steps.flatMap((step, message) => {
    if (step.role !== "assistant") return [];
    const { promptTokenIds, tokenIds, logprobs } = step;
    if (!promptTokenIds && !tokenIds && !logprobs) return [];
    return [{ message, promptTokenIds, tokenIds, logprobs: logprobs?.map(({ logprob }) => logprob) }];
  });
  const subagents = steps.flatMap(({ agent }, message) =>
    agent ? [{ message, ...conversationOf(agent) }] : [],
  );
  return {
    messages: steps.map(messageFor),
    tools: functionsOf(trajectory),
    tokens: unlessEmpty(tokens),
    replies: unlessEmpty(repliesOf(steps)),
    subagents: unlessEmpty(subagents),
  };
}

export function trainingRecord(entry: Entry, trajectory: Trajectory): TrainingRecord {
  return { ...outcomeOf(entry), ...conversationOf(trajectory) };
}
