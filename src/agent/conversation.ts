import type { z } from "zod";
import type { Environment } from "../environment/environment.js";
import type { Said } from "../store/trajectory.js";
import type { Usage } from "../store/usage.js";
import type { ContentBlock, Tool, ToolResult } from "../tools/tool.js";
import type { AgentContext } from "./context.js";
import type { LoopSettings } from "./settings.js";

export interface AgentCall {
  id: string;
  name: string;
  /** An object, or JSON text. If the text does not parse, the model gets an error result. */
  arguments: unknown;
}

export interface AgentResponse<Message = unknown> extends Partial<Omit<Said, "text" | "toolCalls">> {
  content: string;
  toolCalls?: (Omit<AgentCall, "id"> & { id?: string /** @internal */; sent?: string })[];
  /** The reply as the conversation keeps it. Without it, `formatToolResults` must add the calls itself. */
  messages?: Message[];
  /** The conversation no longer fits the model. */
  isFull?: boolean;
  /** @internal The provider's words, if it refused the conversation for its length or its content. */
  refusal?: string;
  /** @internal */
  imagesLeftOut?: number;
}

export interface Turn {
  tools: Tool[];
  signal: AbortSignal;
  /** @internal */
  context?: AgentContext;
}

/** Decides whether an agent that replied without a tool call is done. */
export interface Responder {
  decide(
    text: string,
    signal: AbortSignal,
    context?: AgentContext,
  ): Promise<{ decision: "STOP" | "CONTINUE"; usage?: Usage }>;
}

export interface AgentOptions extends Omit<z.output<typeof LoopSettings>, "tools"> {
  /** More tools than the task gives, such as other agents. Each run gets its own instance of an environment. */
  tools?: z.output<typeof LoopSettings>["tools"] | Environment;
  responseAgent?: Responder;
}

export type Maybe<T> = T | Promise<T>;

/** What the agent loop needs from an `Agent`. */
export interface LoopAgent<Message = unknown> {
  readonly model: string | undefined;
  readonly options: AgentOptions;
  /** What it puts before the text of a failed tool call. */
  readonly errorPrefix?: string;
  getSystemMessages(prompt: string): Maybe<Message[]>;
  getResponse(messages: Message[], turn: Turn): Promise<AgentResponse<Message>>;
  formatBlocks(blocks: ContentBlock[]): Maybe<Message[]>;
  formatToolResults(calls: AgentCall[], results: ToolResult[]): Maybe<Message[]>;
}
