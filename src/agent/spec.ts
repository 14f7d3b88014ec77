import { z } from "zod";
import { messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { costOf } from "../model/prices.js";
import { accessTo, splitModel, withoutProvider } from "../model/providers.js";
import { hasSolution, type SandboxTaskPlan } from "../plan/task-plan.js";
import { NO_USAGE } from "../store/usage.js";
import type { Task } from "../task/task.js";
import type { Variant } from "../variants.js";
import type { Agent } from "./agent.js";
import { findPreset, findRuntime, KNOWN_PRESETS, PRESET_NAMES, providerOf } from "./presets/index.js";
import { CommandSettings, ModelSettings, PresetSettings } from "./settings.js";

export const AgentJson = z.union([
  z.string().describe(`oracle, none, ${PRESET_NAMES.join(", ")}, or a model.`),
  ModelSettings,
  CommandSettings,
  PresetSettings,
]);

/** `oracle` runs the task's solution, `none` does nothing, and any other name is a preset or a model. */
export type AgentSpec = string | ModelSettings | CommandSettings | PresetSettings | Agent;
export type ChosenAgent = "oracle" | "none" | Exclude<AgentSpec, string>;

/** Duck-typed, because `instanceof` would import the agent loop. */
export const isAgentObject = (agent: unknown): agent is Agent =>
  typeof (agent as Agent | undefined)?.getResponse === "function";

function taskDefault({ name, config: { agents } }: Task): "oracle" | object {
  if (!agents.runtime) return "oracle";
  const preset = findRuntime(agents.runtime);
  if (preset) return { preset: preset.name, model: agents.model };
  throw new ProctorError(
    "bad_task",
    `${name} has agents.runtime ${agents.runtime}, which is not a preset. ${KNOWN_PRESETS} Use one of them, or choose an agent with --agent.`,
  );
}

/**
 * Turns the name of a preset or a model into its settings, and returns any other agent unchanged.
 * An unknown name is rejected here, because a `model` setting or variant would otherwise replace it unnoticed.
 */
export function expanded(agent: unknown): unknown {
  if (typeof agent !== "string" || agent === "oracle" || agent === "none") return agent;
  if (findPreset(agent)) return { preset: agent };
  try {
    splitModel(agent);
  } catch (cause) {
    throw new ProctorError(
      "bad_request",
      `The agent "${agent}" is not oracle, none, a preset or a model. ${KNOWN_PRESETS} ${messageOf(cause)}`,
    );
  }
  return { model: agent };
}

/** A variant's key overrides the agent's setting of the same name. Its other keys are only labels. */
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
 * Chooses the agent for a task and a variant, and rejects one that cannot work before anything starts.
 * Omit `env` when another machine will run the agent. The provider's key is then checked on that machine.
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

/** The model that an agent names, if it names one. */
export function modelOf(agent: ChosenAgent): string | undefined {
  return typeof agent === "string" ? undefined : agent.model;
}

/** A budget in dollars would never run out for a model without a price, so such a run is refused. */
export async function requirePrices(
  agents: readonly ChosenAgent[],
  env: NodeJS.ProcessEnv = {},
): Promise<void> {
  const all = agents.flatMap((agent) =>
    typeof agent === "string" || isAgentObject(agent) || !agent.model ? [] : agent,
  );
  for (const agent of new Map(
    all.map((each) => [JSON.stringify([each.model, each.baseUrl, each.prices]), each]),
  ).values()) {
    const provider = "preset" in agent ? providerOf(agent) : splitModel(agent.model ?? "").provider;
    const baseUrl = agent.baseUrl ?? env.OPENAI_BASE_URL ?? "";
    if (
      (await costOf(NO_USAGE, { provider, baseUrl }, withoutProvider(agent.model ?? ""), agent.prices)) ===
      undefined
    )
      throw new ProctorError(
        "bad_request",
        `The run has a budget in dollars, and the price of ${agent.model} is not known. Give it with --prices, or with the agent's setting prices.`,
      );
  }
}
