import { isMap } from "../is-map.js";
import { nestsTooDeep } from "../limits.js";
import { packageVersion } from "../package-root.js";
import type { Said, Step, Trajectory } from "../store/trajectory.js";
import { outcomeOf } from "./outcome.js";
import type { Entry } from "./run-export.js";
import { dataUrlOf, functionsOf, type Image, unlessEmpty } from "./training.js";

// Harbor's Agent Trajectory Interchange Format. Its models refuse any key that they do not know.

const VERSION = packageVersion();

interface AtifStep {
  timestamp?: string;
  source: "system" | "user" | "agent";
  message: string | object[];
  tool_calls?: ReturnType<typeof callOf>[];
  observation?: { results: object[] };
}

/** Says where an image is to be found. */
export type PlaceImage = (image: Image) => string;

/** ATIF wants a map. What a model wrote that is none is kept beside an empty one. */
function callOf({ id, name, arguments: written }: Said["toolCalls"][number]) {
  const call = { tool_call_id: id, function_name: name };
  try {
    const parsed: unknown = JSON.parse(written);
    if (isMap(parsed) && !nestsTooDeep(parsed)) return { ...call, arguments: parsed };
  } catch {}
  return { ...call, arguments: {}, extra: { raw_arguments: written } };
}

function replyOf(step: Extract<Step, { role: "assistant" }>) {
  const metrics = {
    prompt_tokens: step.usage?.input,
    completion_tokens: step.usage?.output,
    cached_tokens: step.usage?.cached,
    cost_usd: step.usage?.cost,
    prompt_token_ids: step.promptTokenIds,
    completion_token_ids: step.tokenIds,
    logprobs: step.logprobs?.map(({ logprob }) => logprob),
  };
  return {
    source: "agent" as const,
    model_name: step.model,
    reasoning_content: step.reasoning,
    tool_calls: unlessEmpty(step.toolCalls.map(callOf)),
    metrics: Object.values(metrics).some((value) => value !== undefined) ? metrics : undefined,
  };
}

function contentOf({ text, images }: Exclude<Step, { role: "assistant" }>, place: PlaceImage) {
  const parts = images?.map((image) => ({
    type: "image",
    source: { media_type: image.mimeType, path: place(image) },
  }));
  return parts ? [{ type: "text", text }, ...parts] : text;
}

function documentOf(trajectory: Trajectory, id: string, name: string, place: PlaceImage): object {
  const steps: AtifStep[] = [];
  const subagents: object[] = [];
  /** The latest step to have made a call of each id. */
  const callers = new Map<string, AtifStep>();
  for (const step of trajectory.steps) {
    if (step.role !== "tool") {
      const about =
        step.role === "assistant" ? replyOf(step) : { source: step.role, message: contentOf(step, place) };
      const made: AtifStep = { timestamp: step.at, message: step.text, ...about };
      for (const { tool_call_id } of made.tool_calls ?? []) callers.set(tool_call_id, made);
      steps.push(made);
      continue;
    }
    const child = `${id}.${subagents.length + 1}`;
    if (step.agent) subagents.push(documentOf(step.agent, child, step.name ?? name, place));
    const caller = callers.get(step.callId);
    // A program may send its model the result of a call that no model made.
    const holder: AtifStep = caller ?? { timestamp: step.at, source: "system", message: "" };
    if (!caller) steps.push(holder);
    holder.observation ??= { results: [] };
    holder.observation.results.push({
      source_call_id: caller && step.callId,
      content: contentOf(step, place),
      subagent_trajectory_ref: step.agent && [{ trajectory_id: child }],
      extra: step.isError ? { is_error: true } : undefined,
    });
  }
  if (steps.length === 0) steps.push({ source: "system", message: "The agent took no step." });

  const { input, output, cached, cost } = trajectory.usage;
  return {
    schema_version: "ATIF-v1.7",
    trajectory_id: id,
    agent: {
      name,
      version: VERSION,
      model_name: trajectory.steps.find((step) => step.role === "assistant")?.model,
      tool_definitions: unlessEmpty(functionsOf(trajectory)),
    },
    steps: steps.map((step, index) => ({ step_id: index + 1, ...step })),
    final_metrics: {
      total_prompt_tokens: input,
      total_completion_tokens: output,
      total_cached_tokens: cached,
      total_cost_usd: cost,
      total_steps: steps.length,
    },
    subagent_trajectories: unlessEmpty(subagents),
  };
}

export function atifDocument(entry: Entry, trajectory: Trajectory, place: PlaceImage = dataUrlOf): object {
  return {
    ...documentOf(trajectory, entry.id, "proctor", place),
    session_id: entry.id,
    extra: outcomeOf(entry),
  };
}
