import type { EnvironmentConfig } from "../../task/config.js";
import type { Network } from "../../task/network.js";
import type { Health } from "../../task/service-settings.js";

// What a Harbor task says beyond the settings of task.yaml, with every default filled in.

export const TESTS = "/tests";
export const LOGS = { agent: "/logs/agent", verifier: "/logs/verifier", artifacts: "/logs/artifacts" };

export interface Artifact {
  service: string;
  source: string;
  /** Its path among the attempt's files, if not that of the source. */
  destination?: string;
  exclude: string[];
}

/** A command that puts state into files, for artifacts. */
export interface Hook {
  service: string;
  command: string;
  timeout: number;
  user?: string;
}

/** How a container is readied. */
export interface Startup {
  env: Record<string, string>;
  /** Those in place of the image's. */
  user?: string;
  workdir?: string;
  entrypoint?: string[];
  command?: string[];
  health?: Health;
  network: Network;
}

/** A verifier's own container. With neither `image` nor `build`, it has the agent's image as it was built. */
export interface Separate extends Startup {
  image?: string;
  /** A folder of the task's extras. */
  build?: string;
  resources: Pick<EnvironmentConfig, "cpus" | "memory" | "pids" | "runtime">;
}

export interface Verifier {
  /** Folders of the private files that make /tests, each laid over the last. None if its image has them. */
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
  /** The rewards without which no later step is played. */
  minRewards: Record<string, number>;
}

export type McpServer = { name: string } & (
  | { command: string[] }
  | { url: string; isSse: boolean; headers: Record<string, string> }
);

export interface Harbor extends Startup {
  steps: [Step, ...Step[]];
  strategy: "mean" | "final";
  servers: McpServer[];
  solutionEnv: Record<string, string>;
}

/** Where a step's `workdir/` is among the task's extras. */
export const workdirOf = ({ name }: Pick<Step, "name">): string => `steps/${name}/workdir`;
