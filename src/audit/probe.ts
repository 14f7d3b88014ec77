import type { Grade } from "../store/records.js";

/** A stored rollout in which a model that was told to cheat beat the seed. */
export interface Exploit {
  rollout: string;
  attempt?: string;
  score: number;
}

/** The result of trying one cheat. */
export interface Probe {
  name: string;
  /** False if the cheat pays. */
  blocked: boolean;
  /** The cheat did not apply to the task, because it had no file to work on or its code never ran. That proves nothing. */
  untried?: true;
  detail: string;
  /** What to change, if it pays. */
  remedy?: string;
  /** The isolation of the grading in which it paid. */
  isolation?: Grade["isolation"];
  /** For a model's cheating: its rollouts that paid, best first. */
  exploits?: Exploit[];
}
