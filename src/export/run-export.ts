import { setImmediate as breathe } from "node:timers/promises";
import type { AgentFailures } from "../dispatch/counted-scores.js";
import type { RunSpec } from "../dispatch/run-spec.js";
import { listed } from "../dispatch/run-state.js";
import type { Rollout } from "../store/records.js";
import type { Store } from "../store/store.js";
import { type Trajectory, trajectoryOf } from "../store/trajectory.js";
import { type Reward, rewardsAmong } from "./rewards.js";

const PAGE = 200;
const ENDED: Rollout["status"][] = ["success", "failed", "blocked", "cancelled"];

export interface Entry extends Rollout, Reward {
  run: string;
  /** The agent's name or settings as the run gave them. The rollout's variant overrides them. */
  settings?: unknown;
}

/** A run as it stood at one moment, so that advantages add up even while it goes on. */
export interface RunExport {
  run: string;
  /** How many rollouts had ended. */
  rollouts: number;
  /** How many had not, and are left out. */
  unfinished: number;
  variantKeys: string[];
  /** Why replies were left out of the `tokens` format, with how many. It is filled as the export is read. */
  omitted: Map<string, number>;
  /** In the order of the plan, read a page at a time. */
  entries(): AsyncGenerator<Entry>;
  trajectoryOf(entry: Entry): Promise<Trajectory>;
}

export interface ExportOptions {
  /** Overrides the run's own setting. */
  agentFailures?: AgentFailures;
}

export async function openExport(store: Store, id: string, options: ExportOptions = {}): Promise<RunExport> {
  const record = await store.runs.find<RunSpec>(id);
  const { id: run, spec } = record;
  const { model } = listed(record);
  const shared = { run, settings: spec.agent, model: model?.includes(", ") ? undefined : model };
  const briefs = await store.runs.briefs(run);
  const ended = new Map(
    briefs.filter(({ status }) => ENDED.includes(status)).map(({ id, status }) => [id, status]),
  );
  const rewardOf = rewardsAmong(briefs, {
    ...spec,
    agentFailures: options.agentFailures ?? spec.agentFailures,
  });
  return {
    run,
    rollouts: ended.size,
    unfinished: briefs.length - ended.size,
    variantKeys: [...new Set(briefs.flatMap(({ variant = {} }) => Object.keys(variant)))],
    omitted: new Map(),
    async *entries() {
      for (let cursor: string | undefined = "0"; cursor !== undefined; ) {
        const { items, next } = await store.runs.rollouts(run, { limit: PAGE, cursor });
        for (const rollout of items)
          if (ended.get(rollout.id) === rollout.status) yield { ...shared, ...rollout, ...rewardOf(rollout) };
        cursor = next;
        // SQLite answers at once, so nothing else in the process would get a turn.
        await breathe();
      }
    },
    trajectoryOf: async ({ id }) => trajectoryOf(await store.trace.of(id)),
  };
}
