import type { ImagePlan } from "../../image/environment-image.js";
import type { ResourceLimits } from "../../sandbox/backend.js";
import type { Startup } from "../../sandbox/daemon.js";
import type { Network } from "../../task/network.js";
import type { Tree } from "../../tree/tree.js";

export interface TestScriptPlan {
  /** The contents of /tests. It is absent if the grader's own image has them. */
  tests?: Tree;
  /** The script's time limit in seconds, its user and its variables. */
  timeout: number;
  user?: string;
  env: Record<string, string>;
  /** The name of the reward that is the score, if the script writes several. */
  reward?: string;
  network: Network;
  resources: ResourceLimits;
  /** Variables for every command in the container. */
  containerEnv: Record<string, string>;
  /**
   * Runs the script in a fresh container that has only the artifacts, instead of on a snapshot. Without an image,
   * that container starts from the task's own.
   */
  separate?: { startup: Startup; image?: ImagePlan };
}
