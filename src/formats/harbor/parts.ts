import type { Artifact, Hook } from "../../grading/captures/artifacts.js";
import type { SandboxServer } from "../../plan/tools-plan.js";
import type { ResourceLimits } from "../../sandbox/backend.js";
import type { Startup } from "../../sandbox/daemon.js";
import type { Network } from "../../task/network.js";
import type { Health } from "../../task/service-settings.js";

// These types hold what a Harbor task says beyond the settings of task.yaml, with every default filled in.
// Runs store them, so a field must keep its meaning.

/** A verifier's own container. With neither `image` nor `build`, it has the agent's image as it was built. */
export interface Separate extends Startup {
  image?: string;
  platform?: string;
  /** A folder of the task's extras. */
  build?: string;
  resources: ResourceLimits;
}

export interface Verifier {
  /** The private folders that make up /tests. Later ones override earlier ones. Empty if its image has the tests. */
  tests: string[];
  timeout: number;
  user?: string;
  env: Record<string, string>;
  network: Network;
  separate?: Separate;
  hooks: Hook[];
  artifacts: Artifact[];
}

export interface Step {
  /** Absent in a task without `[[steps]]`. It is also the step's folder in the solution. */
  name?: string;
  prompt: string;
  agent: { timeout: number; user?: string; network: Network };
  health?: Health;
  verifier: Verifier;
  /** The next step is played only if each of these rewards is at least this high. */
  minRewards: Record<string, number>;
}

/** A file or a folder of the task that a compose file mounts in a container. */
export interface Mount {
  service: string;
  /** The folder of the task's extras that has the file under its target's name, or has the folder's contents. */
  folder: string;
  target: string;
  isFile: boolean;
}

export interface Harbor extends Startup {
  mounts?: Mount[];
  /** More names for the loopback address of the agent's container. */
  hostNames?: string[];
  /** Whether processes that are left keep running during the tests. It is off if the user has set `grader.live`. */
  liveIfRunning?: boolean;
  steps: [Step, ...Step[]];
  strategy: "mean" | "final";
  servers: SandboxServer[];
  solutionEnv: Record<string, string>;
}

/** Where a step's `workdir/` is among the task's extras. */
export const workdirOf = ({ name }: Pick<Step, "name">): string => `steps/${name}/workdir`;
