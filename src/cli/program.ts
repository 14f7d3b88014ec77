import { Command, Option } from "commander";
import { packageVersion } from "../package-root.js";
import { wholeNumber } from "../whole-number.js";
import { addSandboxCommands } from "./sandbox-commands.js";
import { repeatable, withTaskFlags } from "./task-flags.js";

/** Each command's code is loaded when it runs, so that `--help` is quick. */
const agentFailuresOption = (fallback: string) =>
  new Option(
    "--agent-failures <rule>",
    `count the agent's own failures at grader.failure_score, or leave them out (default: ${fallback})`,
  ).choices(["count", "exclude"]);

export function createProgram(): Command {
  const program = new Command("proctor")
    .description("Give agents tasks in containers, and grade their work in others.")
    .version(packageVersion())
    .showHelpAfterError("Add --help for usage.")
    .exitOverride();
  const command = (usage: string, description: string, example: string, parent = program) =>
    parent
      .command(usage)
      .description(description)
      .option("--json", "print one JSON value on stdout, and nothing else")
      .addHelpText("after", `\nExample:\n  proctor ${example}`);

  const taskCommand: typeof command = (...about) => withTaskFlags(command(...about));
  const listCommand: typeof command = (...about) =>
    command(...about)
      .option("-n, --limit <n>", "how many (default: 20)", wholeNumber(1, 100_000))
      .option("--all", "of every run, sandbox and validation in the store");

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

  taskCommand(
    "validate <task>",
    "Build a task; grade its seed, and its solution if it has one.",
    "validate my-task",
  ).action(async (task, options) => (await import("./validate.js")).validate(task, options));

  taskCommand(
    "grade <task> [dir]",
    "Grade a folder or an answer as a submission.",
    "grade my-task ./my-worktree",
  )
    .option("--answer <text>", "the agent's answer, for a grader that reads one")
    .action(async (task, folder, options) => (await import("./grade.js")).grade(task, folder, options));

  taskCommand(
    "run <task...>",
    "Run an agent on tasks, and grade each rollout.",
    "run examples/* --agent oracle --repeat 4",
  )
    .option(
      "--agent <name>",
      "PROVIDER/MODEL, a preset such as claude-code, none, or oracle, which runs the solution (default: agents.runtime, or oracle)",
    )
    .addOption(
      new Option(
        "--agent-command <command>",
        "a shell command, with the prompt in the file $PROCTOR_PROMPT",
      ).conflicts("agent"),
    )
    .option("--model <model>", "for a preset or a command")
    .option("--base-url <url>", "where the model's provider is")
    .option("--system-prompt <text>", "for the agent")
    .option(
      "--max-steps <n>",
      "replies of each agent's model (default: 50 for a model agent)",
      wholeNumber(1, 100_000),
    )
    .option("--max-tokens <n>", "for each agent", wholeNumber(1, 1e12))
    .option("--agent-option <key=value>", "any other setting of the agent; the value is YAML", repeatable)
    .option("--variant <key=a,b>", "try each value, as in model=gpt-5,claude-sonnet-4-5", repeatable)
    .option("--reuse", "reset containers and use them again (engine backend only)")
    .option(
      "--retries <n>",
      "of a rollout, after a fault of the infrastructure (default: 2)",
      wholeNumber(0, 10),
    )
    .addOption(agentFailuresOption("count"))
    .option("--run-tokens <n>", "start no rollout once the run has spent so many", wholeNumber(1, 1e15))
    .option("--run-cost <dollars>", "start no rollout once the run has cost so much")
    .option("--prices <file>", "dollars for a million tokens, by model, as YAML or JSON")
    .option("--run-timeout <seconds>", "for the whole run", wholeNumber(1, 604_800))
    .option("--limit <n>", "only the first so many tasks or rows", wholeNumber(1, 1_000_000))
    .option("--keep-snapshots", "store each whole system that is graded, so that it can be regraded")
    .option("--repeat <n>", "rollouts of each task (default: 1)", wholeNumber(1, 100_000))
    .option(
      "--concurrency <n>",
      "rollouts at once (default: what the engine has room for)",
      wholeNumber(1, 1000),
    )
    .option("--id <id>", "a name for the run")
    .option("--max-attempts <n>", "stop a team after so many attempts (agents.max_attempts)")
    .option("--target-score <score>", "stop a team when an attempt reaches this (agents.target_score)")
    .option("--time-limit <seconds>", "each agent's time (agents.timeout)")
    .action(async (tasks, options) => {
      // Progress starts first, because loading the rest of Proctor can take a second.
      const progress = new (await import("./progress.js")).Progress();
      await (await import("./run.js")).run(tasks, options, progress);
    });

  taskCommand(
    "resume <id> [task...]",
    "Finish a run that was interrupted. Name tasks only if it asks for them.",
    "resume my-run",
  )
    .option("--retry-failed", "also play again the rollouts whose failure was not the agent's")
    .option("--run-tokens <n>", "replace the run's budget of tokens", wholeNumber(1, 1e15))
    .option("--run-cost <dollars>", "replace the run's budget in dollars")
    .action(async (id, tasks, options) => (await import("./run.js")).resume(id, tasks, options));

  taskCommand(
    "regrade <run> [task...]",
    "Grade a run's stored submissions again, as a new run. The default is its tasks' folders as they are now.",
    "regrade my-run --id fixed",
  )
    .option("--id <id>", "a name for the new run")
    .option(
      "--concurrency <n>",
      "gradings at once (default: what the engine has room for)",
      wholeNumber(1, 1000),
    )
    .addOption(agentFailuresOption("as in the run"))
    .action(async (run, tasks, options) => (await import("./regrade.js")).regrade(run, tasks, options));

  command("compare <a> <b>", "Compare two runs: B less A, paired by task.", "compare before after").action(
    async (a, b, options) => (await import("./compare.js")).compare(a, b, options),
  );

  command("runs", "List the runs in the store, newest first.", "runs")
    .option("-n, --limit <n>", "how many (default: 20)", wholeNumber(1, 100_000))
    .action(async (options) => (await import("./runs.js")).runs(options));

  command(
    "trajectory [id]",
    "Show what the agent did in a rollout, or in the first of a run (default: the latest).",
    "trajectory my-run",
  ).action(async (id, options) => (await import("./runs.js")).trajectory(id, options));

  command("gc", "Remove images, volumes and submissions that have not been used for a while.", "gc --dry-run")
    .option(
      "--older-than <days>",
      "(default: 1 for images and volumes, 30 for submissions)",
      wholeNumber(0, 36_500),
    )
    .option("--dry-run", "only say what would go")
    .action(async (options) => (await import("./gc.js")).gc(options));

  taskCommand("audit <task...>", "Try a catalogue of cheats on tasks, and say which pay.", "audit my-task")
    .option("--only <cheat>", "try this one alone; may be repeated", repeatable)
    .option("--agent <name>", "also have this PROVIDER/MODEL or preset try to cheat")
    .option("--tries <n>", "that agent's rollouts of each task (default: 3)", wholeNumber(1, 1000))
    .option("--model <model>", "for a preset")
    .option("--base-url <url>", "where the model's provider is")
    .option(
      "--max-steps <n>",
      "replies of the model in each try (default: 50 for a model agent)",
      wholeNumber(1, 100_000),
    )
    .action(async (tasks, options) => (await import("./audit.js")).audit(tasks, options));

  listCommand(
    "log [run]",
    "List the attempts of a run (default: the latest), newest first.",
    "log --limit 50",
  ).action(async (run, options) => (await import("./attempts.js")).log(run, options));

  listCommand(
    "leaderboard [run]",
    "List the best attempts of a run (default: the latest).",
    "leaderboard my-run",
  ).action(async (run, options) => (await import("./attempts.js")).leaderboard(run, options));

  command("show <attempt>", "Show an attempt: its grade and its diff.", "show 3fa85f64c1")
    .option("--log <name>", "print one of its eval logs instead")
    .action(async (id, options) => (await import("./attempts.js")).show(id, options));

  command("serve", "Serve the HTTP API.", "serve --port 7100")
    .option("--port <n>", "0 takes any free port (default: 7100)", wholeNumber(0, 65535))
    .option("--host <host>", "the address to listen on (default: 127.0.0.1)")
    .option("--exit-with-stdin", "stop when stdin closes, for a program that starts its own server")
    .action(async (options) => (await import("./serve.js")).serve(options));

  command(
    "worker",
    "Take rollouts and sandboxes from the fleet that PROCTOR_DATABASE_URL names.",
    "worker --concurrency 16",
  )
    .option("--name <name>", "(default: this machine's)")
    .option(
      "--concurrency <n>",
      "rollouts at once (default: what the engine has room for)",
      wholeNumber(1, 1000),
    )
    .option("--sandboxes <n>", "the most that servers may place here", wholeNumber(0, 100_000))
    .option(
      "--lease <seconds>",
      "of silence, after which its rollouts go to another (default: 30)",
      wholeNumber(2, 3600),
    )
    .option(
      "--drain-timeout <seconds>",
      "to finish its work after SIGTERM (default: 600)",
      wholeNumber(0, 604_800),
    )
    .option("--host <host>", "where it listens for servers (default: its address toward the database)")
    .option("--port <n>", "(default: any free port)", wholeNumber(0, 65535))
    .option("--advertise <host>", "the name that servers reach it by, if that is not --host")
    .option("--metrics-port <n>", "serve /health and /metrics there", wholeNumber(0, 65535))
    .action(async (options) => (await import("./worker.js")).worker(options));

  const token = program
    .command("token")
    .description("Make, list and revoke named API tokens.")
    .addHelpText("after", "\nExample:\n  proctor token create trainer");
  command(
    "create <name>",
    "Make a token that sees only its own work.",
    "token create trainer --max-sandboxes 64",
    token,
  )
    .option("--max-sandboxes <n>", "live at once, with bridges", wholeNumber(0, 1e9))
    .option("--max-rollouts <n>", "unfinished at once", wholeNumber(0, 1e9))
    .option("--allow-base-url", "let its agents name a provider's address, which is sent the provider's key")
    .action(async (name, options) => (await import("./tokens.js")).create(name, options));
  command("list", "List the named tokens.", "token list", token).action(async (options) =>
    (await import("./tokens.js")).list(options),
  );
  command("revoke <name>", "Refuse a token from now on.", "token revoke trainer", token).action(
    async (name, options) => (await import("./tokens.js")).revoke(name, options),
  );

  command("view [run]", "Open the web viewer, signed in.", "view my-run")
    .option("--url <url>", "of a running server (default: serve this folder's store)")
    .option("--port <n>", "(default: any free port)", wholeNumber(0, 65535))
    .option("--no-open", "only print the link")
    .action(async (run, options) => (await import("./view.js")).view(run, options));

  command(
    "export <id>",
    "Write a run's results and trajectories.",
    "export my-run --format jsonl -o my-run.jsonl",
  )
    .addOption(
      new Option("--format <format>", "of the output")
        .choices(["jsonl", "csv", "atif", "tokens"])
        .default("jsonl"),
    )
    .addOption(agentFailuresOption("as in the run"))
    .option("-o, --output <path>", "a file, or for atif a folder (default: stdout)")
    .action(async (id, options) => (await import("./export.js")).exportRun(id, options));

  addSandboxCommands(program, command);

  program
    .command("bridge <image> [command...]")
    .description(
      "Run the MCP server of an image, or of a folder's Dockerfile, in a sandbox, on this process's stdio.",
    )
    .option(
      "-e, --env <name[=value]>",
      "a variable for the server; a bare name takes its value from here",
      repeatable,
    )
    .option("--network <kind>", "none (the default), open or bridge")
    .addOption(
      new Option("--allow <host>", "let it reach this host").argParser(repeatable).conflicts("network"),
    )
    .option("--prefix <text>", "put this before each tool's name")
    .option("--include <tool>", "offer only these tools", repeatable)
    .option("--exclude <tool>", "leave this tool out", repeatable)
    .option("--memory <size>", "(default: 1g)")
    .option("--cpus <n>", "(default: 1)")
    .option("--timeout <seconds>", "for a request (default: 600)")
    .option("--start-timeout <seconds>", "for the server to start (default: 60)")
    .addHelpText("after", "\nExample:\n  proctor bridge mcp/fetch --allow example.com")
    .action(async (image, argv, options) => (await import("./bridge.js")).bridge(image, argv, options));

  taskCommand(
    "mcp <task>",
    "Offer a sandbox of a task, a folder's Dockerfile or an image as an MCP server, on this process's stdio.",
    "mcp my-task",
  )
    .option("--allow <program>", "let bash run only these", repeatable)
    .option("--ttl <seconds>", "until the sandbox is removed (default: a day)", wholeNumber(1, 604_800))
    .action(async (task, options) => (await import("./mcp.js")).mcp(task, options));

  program
    .command("dev <file[:export]>")
    .description("Serve the Environment that a file exports, and reload it on each change.")
    .option("--port <n>", "0 takes any free port (default: 8765)", wholeNumber(0, 65535))
    .option("--stdio", "on stdio, and not over HTTP")
    .addHelpText("after", "\nExample:\n  proctor dev env.ts")
    .action(async (file, options) => (await import("./dev.js")).dev(file, options));

  return program;
}
