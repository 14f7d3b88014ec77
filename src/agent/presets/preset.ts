import type { Installer } from "../../image/agent-layer.js";
import type { ProviderId } from "../../model/providers.js";

/** Where a preset's program is installed. It is not on PATH, so the task's own programs are never shadowed. */
export const INSTALL_FOLDER = "/opt/proctor-agent";

/** An agent program that Proctor installs in a task's image and runs in the sandbox. */
export interface Preset {
  /** The value of `--agent`, of the `preset` setting and of `agents.runtime`. */
  name: string;
  /** Other values of `agents.runtime` that select it. */
  aliases: readonly string[];
  /** The provider that the gateway lets it reach. With `from-model`, the user must name a model, which decides. */
  provider: ProviderId | "from-model";
  /** Its package, at the version that Proctor is tested with. */
  installer: Installer;
  /**
   * A shell script that runs the program and prints its answer. It gets $PROCTOR_PROVIDER, $MODEL (without the provider)
   * and $SYSTEM_PROMPT, of which the last two may be empty, as well as the variables of any agent's command.
   * The sandbox already isolates the program, so the script should disable its permission prompts and its own sandbox.
   * If it exits before any reply of its model, the installation is taken to be broken, and the rollout gets no score.
   */
  command: string;
}
