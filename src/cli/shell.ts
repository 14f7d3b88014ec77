import { finished } from "node:stream/promises";
import type { RemoteSandbox } from "../client/remote-sandbox.js";
import type { SandboxOptions } from "../dispatch/live-sandboxes.js";
import { refuseFields } from "../dispatch/sandbox-settings.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { variablesOf } from "./build.js";
import { withProctor } from "./control-plane.js";
import type { CommonOptions } from "./load-tasks.js";
import { imageFrom, taskFrom } from "./sandbox-source.js";
import { clientFor } from "./sandboxes.js";

interface Options extends CommonOptions, Pick<SandboxOptions, "user" | "memory" | "network" | "ttl"> {
  env?: string[];
  cpus?: string;
  service?: string;
  url?: string;
}

const SHELL = 'exec "$(command -v bash || echo /bin/sh)"';

/** Connects a command to this process's streams, through a terminal if this process has one, and passes on its status. */
async function interact(
  sandbox: Sandbox | RemoteSandbox,
  argv: string[],
  options: Options,
  signal?: AbortSignal,
) {
  const { stdin, stdout, stderr } = process;
  const size = () => ({ rows: stdout.rows || 24, cols: stdout.columns || 80 });
  const tty = stdin.isTTY && stdout.isTTY ? size() : undefined;
  const container = options.service ? sandbox.service(options.service) : sandbox;
  const env = variablesOf("--env", options.env);
  const running = container.spawn(argv.length > 0 ? argv : SHELL, {
    tty,
    env,
    user: options.user,
    timeout: 0,
    signal,
  });
  const resize = () => running.resize(size());
  if (tty) {
    stdin.setRawMode(true);
    stdout.on("resize", resize);
  }
  try {
    stdin.pipe(running.stdin);
    running.stdout.pipe(stdout, { end: false });
    running.stderr.pipe(stderr, { end: false });
    const [{ exitCode }] = await Promise.all([
      running.exited,
      finished(running.stdout),
      finished(running.stderr),
    ]);
    process.exitCode = exitCode;
  } finally {
    if (tty) stdin.setRawMode(false);
    stdout.off("resize", resize);
    stdin.destroy();
  }
}

export async function shell(source: string, argv: string[], options: Options): Promise<void> {
  const { cpus, memory, network, ttl = 24 * 3600 } = options;
  if (/^sandbox-[\da-f]{20}$/.test(source)) {
    refuseFields(options, ["cpus", "memory", "network", "ttl"], "a sandbox that is already running");
    const sandbox = await clientFor(options.url)
      .findSandbox(source)
      .catch((cause) => {
        if (options.url || process.env.PROCTOR_URL || codeOf(cause) !== "connection_failed") throw cause;
        throw new ProctorError(
          "bad_request",
          `${messageOf(cause)} Give the server's address with --url or PROCTOR_URL.`,
          { cause },
        );
      });
    return interact(sandbox, argv, options);
  }
  const task = await taskFrom(source, options);
  await withProctor(async (proctor, signal) => {
    const from = task ? { task } : { image: await imageFrom(proctor, source), system: true };
    const limits = { cpus: cpus === undefined ? undefined : Number(cpus), memory };
    await using sandbox = await proctor.startSandbox({ ...from, ...limits, network, ttl, signal });
    await interact(sandbox, argv, options, signal);
  });
}
