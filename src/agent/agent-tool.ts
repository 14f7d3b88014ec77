import { z } from "zod";
import type { Environment } from "../environment/environment.js";
import type { ScenarioTask } from "../environment/evaluation.js";
import { failureOf, ProctorError } from "../errors.js";
import { newId } from "../new-id.js";
import type { StopReason } from "../store/records.js";
import { type Args, type CallContext, resultOf, ToolSuspended } from "../tools/tool.js";
import type { Agent } from "./agent.js";
import { Budget } from "./context.js";
import { type Caller, runLoop } from "./loop.js";
import { createAgent } from "./model-agent.js";

export interface AgentToolOptions {
  /** An agent, or a model's name. */
  agent: Agent | string;
  /** The default is the scenario's, as is the description. */
  name?: string;
  description?: string;
  group?: string;
}

/** What the caller gets. The grader's feedback and errors stay in the trace, as they may quote eval-only arguments. */
export interface AgentToolResult {
  /** `blocked`: a budget stopped it, and what it had done was graded. */
  status: "success" | "blocked" | "failed";
  answer: string;
  reward: number | null;
  stopped?: StopReason;
}

/** The mark may lie under a later `.default()` or `.nullable()`. */
function isEvalOnly(field: z.ZodType): boolean {
  const { innerType, in: piped } = field.def as { innerType?: z.ZodType; in?: z.ZodType };
  const inner = innerType ?? piped;
  return field.meta()?.evalOnly === true || (inner !== undefined && isEvalOnly(inner));
}

/** Marks a scenario's argument as one for grading alone. An agent that calls it as a tool can neither see nor pass it. */
export function evalOnly<Schema extends z.ZodType>(schema: Schema): z.ZodOptional<Schema> {
  return schema.optional().meta({ evalOnly: true });
}

/**
 * A scenario and an agent as one tool. Each call is a rollout of its own, with a fresh conversation and fresh
 * containers. The task's own arguments are fixed, and hidden from the caller.
 *
 * @example new AgentTool(research.task("look-up"), { agent: "claude-haiku-4-5" }).addTo(supervisor);
 */
export class AgentTool<Context = unknown> {
  readonly name: string;
  readonly description: string;
  readonly input: z.ZodObject;
  readonly #agent: Agent;

  constructor(
    private readonly task: ScenarioTask<Context>,
    private readonly options: AgentToolOptions,
  ) {
    const scenario = task.definition.scenarios.get(task.scenario ?? "");
    if (!scenario)
      throw new ProctorError(
        "bad_request",
        "An AgentTool needs a task of one of its environment's own scenarios.",
      );
    const isOpen = ([name, field]: [string, z.ZodType]) =>
      !isEvalOnly(field) && !Object.hasOwn(task.args, name);
    this.input = z.strictObject(
      Object.fromEntries(Object.entries<z.ZodType>(scenario.input.shape).filter(isOpen)),
    );
    this.name = options.name ?? scenario.name;
    this.description = options.description ?? scenario.description ?? "";
    this.#agent = typeof options.agent === "string" ? createAgent(options.agent) : options.agent;
  }

  addTo<Theirs>(env: Environment<Theirs>): Environment<Theirs> {
    const { description, input } = this;
    return env.tool(this.name, { description, input, group: this.options.group, timeout: 0 }, (_, context) =>
      this.#call(context),
    );
  }

  async #call({ signal, caller, given }: CallContext): Promise<unknown> {
    const outside = {
      budget: new Budget(),
      span: "main",
      room: Number.POSITIVE_INFINITY,
      emit: () => {},
      callId: "",
    };
    const { callId, ...above }: Caller = (caller as Caller | undefined) ?? outside;
    const about = { span: above.span, child: newId("span"), callId, tool: this.name };
    above.emit("tool.agent.invoked", { ...about, arguments: given });
    try {
      if (above.room < 1) throw new ProctorError("forbidden", "Agents may nest no deeper. Do this yourself.");
      await using rollout = await this.task.with(given as Args).start({ signal });
      const context = { ...above, span: about.child, room: above.room - 1 };
      const { answer, stopped, usage } = await runLoop(this.#agent, {
        prompt: rollout.prompt,
        tools: rollout,
        context,
        signal,
      });
      const grade = await rollout.submit(answer);
      const result: AgentToolResult = {
        status: grade.error ? "failed" : stopped ? "blocked" : "success",
        answer,
        reward: grade.score,
        stopped,
      };
      above.emit("tool.agent.output", { ...about, ...result, usage, grade });
      return result;
    } catch (error) {
      const failure = failureOf(error);
      above.emit("tool.agent.error", { ...about, error: failure });
      // Neither is the caller's to work around.
      if (failure.blame === "infrastructure" || error instanceof ToolSuspended) throw error;
      const told = failure.code === "forbidden" ? failure.message : "The agent could not be set up.";
      return { ...resultOf({ status: "failed", answer: told, reward: null }), isError: true };
    }
  }
}
