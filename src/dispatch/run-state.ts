import { z } from "zod";
import { expanded } from "../agent/spec.js";
import { Failure } from "../errors.js";
import { isMap } from "../is-map.js";
import type { RunRecord } from "../store/runs.js";
import type { Store } from "../store/store.js";
import { RegradeInfo, type RunSpec, variantsOf } from "./run-spec.js";
import { Summary, summarizePages } from "./summary.js";

export const ListedRun = z.object({
  id: z.string(),
  status: z
    .enum(["running", "interrupted", "finished", "cancelled"])
    .describe("interrupted: it has rollouts left, and no process is working on it."),
  createdAt: z.string(),
  finishedAt: z.string().optional(),
  model: z.string().optional().describe("The model that its agent names. Several are joined with commas."),
  agent: z.unknown().optional().describe("The agent's name or settings, as they were given."),
  regrade: RegradeInfo.optional(),
  taskNames: z.array(z.string()).optional().describe("The names of its first few tasks."),
  taskCount: z.int().optional().describe("How many tasks it has, where each row counts as one."),
});
export type ListedRun = z.output<typeof ListedRun>;

export const RunState = ListedRun.extend({
  paused: Failure.optional().describe(
    "Why it is waiting for its model's provider. If it is also interrupted, resume it.",
  ),
  summary: Summary,
});
export type RunState = z.output<typeof RunState>;

export function statusOf({ finishedAt, isCancelled, isOwned }: RunRecord): RunState["status"] {
  return finishedAt ? (isCancelled ? "cancelled" : "finished") : isOwned ? "running" : "interrupted";
}

/** A run of an earlier version has its models only in its settings. */
export function modelsOf(spec: RunSpec): string[] {
  if (spec.models) return spec.models;
  const named = variantsOf(spec).map((variant) => {
    const agent = expanded(variant.agent ?? spec.agent);
    return isMap(agent) ? (variant.model ?? agent.model) : agent === undefined && variant.model;
  });
  return [...new Set(named.filter((model) => typeof model === "string"))];
}

export function listed(run: RunRecord<RunSpec>): ListedRun {
  const { id, createdAt, finishedAt, spec } = run;
  return {
    id,
    status: statusOf(run),
    createdAt,
    finishedAt,
    model: modelsOf(spec).join(", ") || undefined,
    agent: spec.agent,
    regrade: spec.regrade,
    taskNames: spec.tasks.slice(0, 4).map(({ name }) => name),
    taskCount: spec.tasks.reduce((count, { rows }) => count + (rows?.count ?? 1), 0),
  };
}

export async function stateOf(
  { runs, backlog }: Store,
  id: string,
  { tasks }: { tasks?: number } = {},
): Promise<RunState> {
  const run = await runs.find<RunSpec>(id);
  const paused = run.finishedAt ? undefined : await runs.pauseOf(id);
  return {
    ...listed(run),
    ...(paused && { paused }),
    summary: await summarizePages(backlog.briefs(id), run.spec, tasks),
  };
}
