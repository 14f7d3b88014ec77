import { Environment } from "../environment/environment.js";
import { Evaluation, ScenarioTask } from "../environment/evaluation.js";
import { parseInput } from "../explain-issue.js";
import type { Grade, StopReason, TraceEvent } from "../store/records.js";
import { type Trajectory, trajectoryOf } from "../store/trajectory.js";
import type { Usage } from "../store/usage.js";
import type { Instance } from "../tools/instance.js";
import type { CallOptions, ContentBlock, ToolResult } from "../tools/tool.js";
import { type AgentContext, Budget } from "./context.js";
import type { AgentCall, AgentOptions, AgentResponse, LoopAgent, Maybe, Turn } from "./conversation.js";
import { runLoop } from "./loop.js";
import { LoopSettings } from "./settings.js";

export interface AgentRunOptions extends Pick<CallOptions, "onSuspend"> {
  signal?: AbortSignal;
  /** Hears each event of the trace, also those of the agents that it calls. */
  onEvent?(event: TraceEvent): void;
}

export interface AgentResult {
  answer: string;
  /** Absent if it stopped by itself. */
  stopped?: StopReason;
  usage: Usage;
  /** Null without a scenario, or if the grading failed. */
  reward: number | null;
  grade?: Grade;
  trajectory: Trajectory;
  events: TraceEvent[];
  /** What did not stop the agent, such as a setting that its model ignores. */
  warnings: string[];
}

/**
 * The base of an agent: four methods between a model's messages and MCP's content. The loop, with its budgets and its
 * trace, is given. An agent keeps nothing of a run, so one can play many rollouts at once.
 */
export abstract class Agent<Message = unknown> implements LoopAgent<Message> {
  /** For the trace. */
  readonly model: string | undefined;

  constructor(readonly options: AgentOptions = {}) {
    parseInput(LoopSettings, {
      ...options,
      tools: options.tools instanceof Environment ? undefined : options.tools,
    });
  }

  /** `prompt` is the agent's own system prompt with the task's, and may be empty. */
  abstract getSystemMessages(prompt: string): Maybe<Message[]>;
  abstract getResponse(messages: Message[], turn: Turn): Promise<AgentResponse<Message>>;
  abstract formatBlocks(blocks: ContentBlock[]): Maybe<Message[]>;
  abstract formatToolResults(calls: AgentCall[], results: ToolResult[]): Maybe<Message[]>;

  /**
   * Works on a scenario and submits its answer, or on a bare prompt with its own tools.
   *
   * @example const { reward } = await createAgent("claude-sonnet-4-5").run(env.task("count", { word: "strawberry" }));
   */
  async run<Context>(
    target: string | ScenarioTask<Context> | Evaluation<Context>,
    options: AgentRunOptions = {},
  ): Promise<AgentResult> {
    const { signal, onEvent, onSuspend } = options;
    const events: TraceEvent[] = [];
    const emit: AgentContext["emit"] = (type, data) => {
      events.push({ id: events.length + 1, type, at: new Date().toISOString(), data: { ...data } });
      onEvent?.(events.at(-1) as TraceEvent);
    };
    await using own = target instanceof ScenarioTask ? await target.start({ signal }) : undefined;
    const rollout = target instanceof Evaluation ? target : own;
    const warnings = new Set<string>();
    const warn = (text: string) => warnings.add(text);
    const context = {
      budget: new Budget(),
      span: "main",
      room: Number.POSITIVE_INFINITY,
      emit,
      onSuspend,
      warn,
    };
    const ended = await runLoop(this, {
      prompt: rollout?.prompt ?? String(target),
      tools: rollout as Instance | undefined,
      context,
      signal,
    });
    const grade = rollout?.hasScenario ? await rollout.submit(ended.answer) : undefined;
    return {
      ...ended,
      grade,
      reward: grade?.score ?? null,
      trajectory: trajectoryOf(events),
      events,
      warnings: [...warnings],
    };
  }
}
