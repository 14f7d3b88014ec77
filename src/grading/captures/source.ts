import type { SandboxHost } from "../../sandbox/pool.js";
import type { Sandbox } from "../../sandbox/sandbox.js";

/** What a capture takes the agent's work from. */
export interface CaptureSource {
  host: SandboxHost;
  sandbox: Sandbox;
  /** The sandboxes of the task's services, by name. */
  services: ReadonlyMap<string, Sandbox>;
  /** The most bytes that a snapshot may add to the image. */
  storage: number;
  /** Ends the agent's processes if this is its final submission and nothing needs them. Call it before reading files. */
  endAgent(): Promise<void>;
  signal?: AbortSignal;
}
