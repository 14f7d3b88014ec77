import { z } from "zod";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { accessTo, splitModel } from "../model/providers.js";
import { hasSolution, type SandboxTaskPlan } from "../plan/task-plan.js";
import type { Task } from "../task/task.js";
import type { Variant } from "../variants.js";
import type { Agent } from "./agent.js";
import { CommandSettings, ModelSettings, PRESETS, PresetSettings } from "./settings.js";

export const AgentJson = z.union([
  z.string().describe("oracle, none, claude-code, codex, or a model."),
  ModelSettings,
  CommandSettings,
  PresetSettings,
]);

/** `oracle` runs the task's solution, `none` does nothing, and any other name is a preset or a model. */
export type AgentSpec = string | ModelSettings | CommandSettings | PresetSettings | Agent;
export type ChosenAgent = "oracle" | "none" | Exclude<AgentSpec, string>;

/** By its shape, so that the loop's code need not be loaded to ask. */
export const isAgentObject = (agent: unknown): agent is Agent =>
  typeof (agent as Agent | undefined)?.getResponse === "function";

const RUNTIMES: Record<string, PresetSettings["preset"]> = {
  claude_code: "claude-code",
  claude: "claude-code",
  "claude-code": "claude-code",
  codex: "codex",
  openai: "codex",
  "openai-codex": "codex",
};

function taskDefault({ name, config: { agents } }: Task): "oracle" | object {
  if (!agents.runtime) return "oracle";
  if (Object.hasOwn(RUNTIMES, agents.runtime))
    return { preset: RUNTIMES[agents.runtime], model: agents.model };
  throw new ProctorError(
    "bad_task",
    `${name} has agents.runtime ${agents.runtime}, and Proctor has claude_code and codex. Choose an agent with --agent.`,
  );
}

export function expanded(agent: unknown): unknown {
  if (typeof agent !== "string" || agent === "oracle" || agent === "none") return agent;
  return (PRESETS as readonly string[]).includes(agent) ? { preset: agent } : { model: agent };
}

export const providerOf = ({ preset }: PresetSettings) => (preset === "codex" ? "openai" : "anthropic");

/** A variant's keys that are settings of the agent change those. Its others are only labels. */
function withVariant(given: unknown, variant: Variant): Exclude<ChosenAgent, Agent> {
  if (given === "oracle" || given === "none") return given;
  if (typeof given !== "object" || given === null)
    throw new ProctorError("bad_request", "The agent must be a name or a map.");
  const schema = "command" in given ? CommandSettings : "preset" in given ? PresetSettings : ModelSettings;
  const changes = Object.entries(variant).filter(([key]) => Object.hasOwn(schema.shape, key));
  return parseInput(z.object({ agent: schema }), { agent: { ...given, ...Object.fromEntries(changes) } })
    .agent;
}

/**
 * The agent of a task and a variant. It refuses, before anything starts, one that cannot work.
 * Without `env`, another machine plays it, and has the provider's key.
 */
export function chooseAgent(
  spec: unknown,
  { task, plan }: { task: Task; plan: SandboxTaskPlan },
  variant: Variant,
  env: NodeJS.ProcessEnv | undefined,
): ChosenAgent {
  const given = expanded(variant.agent ?? spec);
  if (isAgentObject(given)) return given;
  const isUnnamed =
    given === undefined ||
    (typeof given === "object" &&
      given !== null &&
      !["command", "preset", "model"].some((key) => key in given));
  const fallback =
    isUnnamed && (variant.model === undefined || task.config.agents.runtime ? taskDefault(task) : {});
  const agent = withVariant(
    typeof fallback === "object" ? { ...fallback, ...(given as object) } : fallback || given,
    variant,
  );

  if (agent === "oracle" && !hasSolution(plan)) {
    throw new ProctorError(
      "bad_task",
      `The oracle runs ${plan.solutionSource}, and ${task.name} has none. Add one, or choose an agent with --agent or --agent-command.`,
    );
  }
  if (typeof agent === "string") return agent;
  const provider = "preset" in agent ? providerOf(agent) : agent.model && splitModel(agent.model).provider;
  if (provider && env) accessTo(provider, env, agent);
  return agent;
}
