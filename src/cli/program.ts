import { Command, InvalidArgumentError, Option } from "commander";
import { packageVersion } from "../package-root.js";

function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };
}

const settings = () =>
  new Option("--set <key.path=value>", "override a field of task.yaml; the value is YAML").argParser(
    (setting, earlier: string[] = []) => [...earlier, setting],
  );

/** Each command's code is loaded when it runs, so that `--help` is quick. */
export function createProgram(): Command {
  const program = new Command("proctor")
    .description("Give agents tasks in containers, and grade their work in others.")
    .version(packageVersion())
    .showHelpAfterError("Add --help for usage.")
    .exitOverride();
  const command = (usage: string, description: string, example: string) =>
    program
      .command(usage)
      .description(description)
      .option("--json", "print one JSON value on stdout, and nothing else")
      .addHelpText("after", `\nExample:\n  proctor ${example}`);

  command("setup", "Get a Docker engine, the base image and the guest.", "setup")
    .option("--stop", "end the engine that setup started")
    .action(async (options) => (await import("./setup.js")).setup(options));

  command(
    "doctor",
    "Report on the engine, the base image and the store, and try a sandbox.",
    "doctor",
  ).action(async (options) => (await import("./doctor.js")).doctor(options));

  command("init <dir>", "Make a task to start from.", "init my-task").action(async (folder, options) =>
    (await import("./init.js")).init(folder, options),
  );

  command(
    "validate <task>",
    "Build a task; grade its seed, and its solution if it has one.",
    "validate my-task",
  )
    .addOption(settings())
    .action(async (task, options) => (await import("./validate.js")).validate(task, options));

  command("grade <task> <dir>", "Grade a folder as a submission.", "grade my-task ./my-worktree")
    .option("--answer <text>", "the agent's answer, for a grader that reads one")
    .addOption(settings())
    .action(async (task, folder, options) => (await import("./grade.js")).grade(task, folder, options));

  command(
    "run <task...>",
    "Run an agent on tasks, and grade each rollout.",
    "run examples/* --agent oracle --repeat 4",
  )
    .addOption(
      new Option("--agent <name>", "oracle runs solution/solve.sh (the default); none does nothing").choices([
        "oracle",
        "none",
      ]),
    )
    .addOption(
      new Option(
        "--agent-command <command>",
        "a shell command, with the prompt in the file $PROCTOR_PROMPT",
      ).conflicts("agent"),
    )
    .option("--repeat <n>", "rollouts of each task (default: 1)", wholeNumber(1, 100_000))
    .option("--concurrency <n>", "rollouts at once (default: twice the engine's CPUs)", wholeNumber(1, 1000))
    .option("--id <id>", "a name for the run")
    .addOption(settings())
    .action(async (tasks, options) => (await import("./run.js")).run(tasks, options));

  command("serve", "Serve the HTTP API.", "serve --port 7100")
    .option("--port <n>", "0 takes any free port (default: 7100)", wholeNumber(0, 65535))
    .option("--host <host>", "the address to listen on (default: 127.0.0.1)")
    .action(async (options) => (await import("./serve.js")).serve(options));

  return program;
}
