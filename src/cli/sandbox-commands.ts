import type { Command } from "commander";
import { wholeNumber } from "../whole-number.js";
import { repeatable, withTaskFlags } from "./task-flags.js";

/** Declares the commands that work with sandboxes and images outside any run. */
export function addSandboxCommands(
  program: Command,
  command: (usage: string, description: string, example: string) => Command,
): void {
  command("build <dir>", "Build a folder's Dockerfile, and print the image's name.", "build ./my-image")
    .option("-f, --file <path>", "the Dockerfile's path in the folder (default: Dockerfile)")
    .option("--target <stage>", "the stage to build")
    .option(
      "--build-arg <name[=value]>",
      "a value for an ARG; a bare name takes its value from here",
      repeatable,
    )
    .action(async (folder, options) => (await import("./build.js")).build(folder, options));

  withTaskFlags(program.command("shell <source> [command...]"))
    .description(
      "Open a terminal in a new sandbox of an image, a folder or a task, or in a server's live sandbox.",
    )
    .option("-e, --env <name[=value]>", "a variable; a bare name takes its value from here", repeatable)
    .option("-u, --user <user>", "(default: the sandbox's)")
    .option("--service <name>", "open it in this service's container")
    .option("--network <kind>", "for an image: none (the default), open or bridge")
    .option("--memory <size>", "(default: 1g, or the task's)")
    .option("--cpus <n>", "(default: 1, or the task's)")
    .option("--ttl <seconds>", "until the sandbox is removed (default: a day)", wholeNumber(1, 604_800))
    .option("--url <url>", "of the server that has the live sandbox (default: PROCTOR_URL)")
    .option("--json", "has no effect, because only the command prints")
    .addHelpText("after", "\nExample:\n  proctor shell proctor/base")
    .action(async (source, argv, options) => (await import("./shell.js")).shell(source, argv, options));

  command("sandboxes", "List the live sandboxes of a server.", "sandboxes --label team=red")
    .option("--label <name=value>", "only those that have this label", repeatable)
    .option(
      "--url <url>",
      "of the server (default: PROCTOR_URL, or else the one that uses this folder's store)",
    )
    .action(async (options) => (await import("./sandboxes.js")).sandboxes(options));
}
