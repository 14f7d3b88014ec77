import type { SandboxHost } from "../../sandbox/pool.js";
import type { Sandbox } from "../../sandbox/sandbox.js";

export interface CaptureOptions {
  /** The agent's processes end first, unless the grader needs them. */
  isFinal?: boolean;
  /** Nothing uses the sandbox afterwards, so the capture may end it. */
  isLastUse?: boolean;
  /** The agent asked for this grading and works on afterwards, so the grader must leave nothing in its sandbox. */
  isForAgent?: boolean;
  signal?: AbortSignal;
}

/** What a capture takes the agent's work from. */
export interface CaptureSource extends Pick<CaptureOptions, "isLastUse" | "signal"> {
  host: SandboxHost;
  sandbox: Sandbox;
  /** The sandboxes of the task's services, by name. */
  services: ReadonlyMap<string, Sandbox>;
  /** The most bytes that a snapshot may add to the image. */
  storage: number;
  /** Whether the grader of a whole system uses the sandbox itself, so that no snapshot is needed. */
  isGradedRunning?: boolean;
  /** Ends the agent's processes if this is its final submission and nothing needs them. Call it before reading files. */
  endAgent(): Promise<void>;
}
