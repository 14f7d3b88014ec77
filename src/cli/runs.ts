import type { RunSpec } from "../dispatch/run-spec.js";
import { listed } from "../dispatch/run-state.js";
import { describeAgent, indented, table } from "../format.js";
import { type Trajectory, trajectoryOf } from "../store/trajectory.js";
import { describeGrade, print, printJson } from "./output.js";
import { withStore } from "./stored.js";

export function runs({ json, limit }: { json?: boolean; limit?: number }): Promise<void> {
  return withStore(async (store) => {
    const items = (await store.runs.list<RunSpec>({ limit })).items.map(listed);
    const rows = items.map((run) => [run.id, run.status, run.createdAt, describeAgent(run)]);
    if (json) printJson({ items });
    else print(table([["Run", "Status", "Created", "Agent"], ...rows], [0, 1, 2, 3]));
  });
}

function describeSteps({ steps }: Trajectory): string {
  const parts = steps.map((step) => {
    const calls =
      step.role === "assistant" ? step.toolCalls.map((call) => `${call.name} ${call.arguments}`) : [];
    return `${step.role}:\n${indented([step.agent && describeSteps(step.agent), step.text, ...calls].filter(Boolean).join("\n"))}`;
  });
  return parts.join("\n");
}

/** A run's id stands for its first rollout. */
export function trajectory(id: string | undefined, { json }: { json?: boolean }): Promise<void> {
  return withStore(async (store) => {
    const first = id?.startsWith("rollout-")
      ? id
      : (await store.runs.rollouts((await store.runs.find(id)).id, { limit: 1 })).items[0]?.id;
    const rollout = await store.runs.rollout(first ?? "");
    const found = trajectoryOf(await store.trace.of(rollout.id));
    if (json) printJson({ rollout, ...found });
    else print(`${describeSteps(found)}\n\n${describeGrade(rollout.id, rollout)}`);
  });
}
