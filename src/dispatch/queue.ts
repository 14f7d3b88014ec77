import type { Rollout } from "../store/records.js";
import type { RunRecord, Runs } from "../store/runs.js";
import type { Supplied } from "./inputs.js";
import type { RolloutGroup, RunOptions, RunSpec, Watch } from "./run-spec.js";

/** The parts of a run that are not stored, and so must be given again. A budget replaces the stored one. */
export type ResumeOptions = Watch &
  Partial<Pick<RunOptions, "tasks" | "agent" | "maxTokens" | "maxCost">> & {
    /** Also play again the rollouts whose failure was not the agent's. */
    retryFailed?: boolean;
  };

/** Gets the rollouts of stored runs played, each to one result: in this process, or by a fleet's workers. */
export interface Queue {
  /** These are called whenever a rollout that this process plays changes. */
  readonly watchers: Set<(rollout: Rollout) => void>;
  /** The variables that agents will find their providers by, if they are this process's. */
  readonly env: NodeJS.ProcessEnv | undefined;
  /** Throws if it cannot play the run. Otherwise it returns the table through which to store the run as its own. */
  accept(spec: RunSpec): Runs;
  /** Starts a run that was saved through `accept()`. */
  start(id: string, spec: RunSpec, groups: RolloutGroup[], watch: Watch): Promise<void>;
  resume(run: RunRecord<RunSpec>, options: ResumeOptions): Promise<void>;
  /** Resumes the runs whose processes have died. */
  adopt(): Promise<void>;
  cancel(run: RunRecord): Promise<void>;
  /** Says whether it found the rollout being played. */
  supply(rollout: string, results: Supplied): Promise<boolean>;
  /** Resolves once this process has nothing more to do for a run. */
  settled(id: string): Promise<void>;
  /** Counts this process's rollouts that are in the given state. */
  count(kind: "queued" | "running"): number;
  /** How many rollouts wait in the whole queue. */
  waiting(): Promise<number>;
  close(): Promise<void>;
}
