import type { Rollout } from "../store/records.js";
import type { RunRecord, Runs } from "../store/runs.js";
import type { Supplied } from "./inputs.js";
import type { RolloutGroup, RunOptions, RunSpec, Watch } from "./run-spec.js";

/** What the store does not have of a run. */
export type ResumeOptions = Watch & Partial<Pick<RunOptions, "tasks" | "agent">>;

/** Gets the rollouts of stored runs played, each to one result: in this process, or by a fleet's workers. */
export interface Queue {
  /** Hear of the changes of every rollout that this process plays. */
  readonly watchers: Set<(rollout: Rollout) => void>;
  /** The variables that agents will find their providers by, if they are this process's. */
  readonly env: NodeJS.ProcessEnv | undefined;
  /** Refuses a run that it cannot play. Otherwise it gives the means to store the run as its own. */
  accept(spec: RunSpec): Runs;
  /** Starts a run that was saved through `accept()`. */
  start(id: string, spec: RunSpec, groups: RolloutGroup[], watch: Watch): Promise<void>;
  resume(run: RunRecord<RunSpec>, options: ResumeOptions): Promise<void>;
  /** Takes up the runs that dead processes left. */
  adopt(): Promise<void>;
  cancel(run: RunRecord): Promise<void>;
  /** Says whether it found the rollout being played. */
  supply(rollout: string, results: Supplied): Promise<boolean>;
  /** Resolves once no more will come of a run for this process. */
  settled(id: string): Promise<void>;
  /** Of this process's rollouts. */
  count(kind: "queued" | "running"): number;
  /** How many rollouts wait in the whole queue. */
  waiting(): Promise<number>;
  close(): Promise<void>;
}
