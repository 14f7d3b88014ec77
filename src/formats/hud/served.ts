import type { OutsideServer } from "../../plan/tools-plan.js";
import type { AuthoredCall } from "../../task/task.js";

/** What a HUD task says beyond the settings of task.yaml. Runs store it, so a field must keep its meaning. */
export interface Served {
  outside: Record<string, OutsideServer>;
  /** Whether the names of each server's tools start with its alias. */
  hasPrefixes?: boolean;
  /** Whether it may contain values of the host's variables. */
  holdsSecrets?: boolean;
  /** The calls that solve it, for the `oracle` agent. */
  solution: AuthoredCall[];
  systemPrompt?: string;
  include?: string[];
  exclude?: string[];
}
