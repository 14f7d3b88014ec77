import type { z } from "zod";
import type { Environment } from "../environment/environment.js";
import type { Said } from "../store/trajectory.js";
import type { Usage } from "../store/usage.js";
import type { ContentBlock, Tool, ToolResult } from "../tools/tool.js";
import type { LoopSettings } from "./settings.js";

export interface AgentCall {
  id: string;
  name: string;
  /** An object, or JSON text. If the text does not parse, the model gets an error result. */
  arguments: unknown;
}

export interface AgentResponse<Message = unknown> extends Partial<Omit<Said, "text" | "toolCalls">> {
  content: string;
  toolCalls?: (Omit<AgentCall, "id"> & { id?: string })[];
  /** The reply as the conversation keeps it. Without it, `formatToolResults` must add the calls itself. */
  messages?: Message[];
  /** The conversation no longer fits the model. */
  isFull?: boolean;
}

export interface Turn {
  tools: Tool[];
  signal: AbortSignal;
}

/** Decides whether an agent that replied without a tool call is done. */
export interface Responder {
  decide(text: string, signal: AbortSignal): Promise<{ decision: "STOP" | "CONTINUE"; usage?: Usage }>;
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
  getSystemMessages(prompt: string): Maybe<Message[]>;
  getResponse(messages: Message[], turn: Turn): Promise<AgentResponse<Message>>;
  formatBlocks(blocks: ContentBlock[]): Maybe<Message[]>;
  formatToolResults(calls: AgentCall[], results: ToolResult[]): Maybe<Message[]>;
}
