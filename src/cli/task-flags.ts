import type { Command } from "commander";

export const repeatable = (value: string, earlier: string[] = []): string[] => [...earlier, value];

/** The flags of every command that loads a task. */
export function withTaskFlags(command: Command): Command {
  return command
    .option(
      "--set <key.path=value>",
      "override a key of task.yaml, in a task of any format; the value is YAML",
      repeatable,
    )
    .option("--allow-path <dir>", "let the task use this folder or file outside itself", repeatable)
    .option(
      "--image <name=image>",
      "use this image in place of one that a task names, or for a HUD environment",
      repeatable,
    )
    .option("--allow-env <name>", "let a Harbor or HUD task read this variable", repeatable)
    .option("--include <pattern>", "of a folder of tasks, take only these", repeatable)
    .option("--exclude <pattern>", "of a folder of tasks, leave these out", repeatable)
    .option("--row <id>", "of a task that has rows, take only this one")
    .option("--allow-commands", "let a HUD task start commands on this machine");
}
