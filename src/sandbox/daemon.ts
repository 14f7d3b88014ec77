import { setTimeout as sleep } from "node:timers/promises";
import { failureOf, ProctorError } from "../errors.js";
import type { Image } from "../image/build-image.js";
import { KiB } from "../limits.js";
import type { Network } from "../task/network.js";
import { type Health, healthOf } from "../task/service-settings.js";
import { ClippedOutput } from "./clipped-output.js";
import { type Command, limitsHit } from "./command.js";
import type { Sandbox } from "./sandbox.js";

/** How long to wait for a sign of life from a program that has no health check. */
export const PATIENCE_MS = 10_000;
const MOST_BETWEEN_TRIES_MS = 1000;

const printed = (lead: string, text: string) => text.trim() && ` ${lead}:\n${text.trim()}`;

/** A program that runs beside the work. `title` starts a sentence about it. */
export class Daemon {
  /** Resolves when it has ended, in whatever way. */
  readonly ended: Promise<void>;
  hasEnded = false;
  /** Why it ended, unless it did so with status 0. */
  failure: ProctorError | undefined;
  readonly #output = new ClippedOutput(4 * KiB);

  constructor(
    sandbox: Sandbox,
    command: Command,
    readonly title: string,
    user?: string,
  ) {
    const { stdin, stdout, stderr, exited } = sandbox.spawn(command, { user, timeout: 0 });
    stdin.end();
    for (const output of [stdout, stderr]) output.on("data", (chunk) => this.#output.add(chunk));
    const judge = async () => {
      const exit = await exited;
      if (exit.exitCode === 0) return;
      if (!stderr.closed) await new Promise((resolve) => stderr.once("close", resolve));
      const message = `${title} ended with status ${exit.exitCode}.${limitsHit(exit)}${printed("It printed", this.output)}`;
      this.failure = new ProctorError("service_failed", message);
    };
    this.ended = judge()
      .catch((cause) => {
        const { code, message } = failureOf(cause);
        this.failure = new ProctorError(
          code === "bad_request" || code === "too_large" ? "service_failed" : "sandbox_lost",
          `${title}: ${message}`,
        );
      })
      .finally(() => {
        this.hasEnded = true;
      });
  }

  get output(): string {
    return this.#output.text();
  }
}

/** Asks, at growing intervals, until the answer is yes or the time is over. It throws if the daemon fails meanwhile. */
export async function eventually(
  ask: () => Promise<boolean> | boolean,
  ms: number,
  { daemon, signal }: { daemon?: Daemon; signal?: AbortSignal },
): Promise<boolean> {
  const deadline = Date.now() + ms;
  for (let pause = 20; ; pause = Math.min(pause * 1.5, MOST_BETWEEN_TRIES_MS)) {
    const [isLast, answer] = [Date.now() >= deadline, await ask()];
    if (daemon?.failure) throw daemon.failure;
    if (answer || isLast) return answer;
    await sleep(pause, undefined, { signal });
  }
}

export async function awaitHealth(
  sandbox: Sandbox,
  { command, timeout, wait }: Health,
  title: string,
  options: { daemon?: Daemon; signal?: AbortSignal },
): Promise<void> {
  let said = "";
  const passes = async () => {
    const ran = await sandbox.exec(command, { timeout, keep: 2 * KiB, signal: options.signal });
    said = ran.stdout + ran.stderr;
    return ran.exitCode === 0;
  };
  if (await eventually(passes, wait * 1000, options)) return;
  const details =
    printed("The check printed", said) + printed("Its command printed", options.daemon?.output ?? "");
  throw new ProctorError("service_failed", `${title} did not pass its health check in ${wait} s.${details}`);
}

/** How a container that runs its image's entrypoint starts. The optional fields override the image's. */
export interface Startup {
  env: Record<string, string>;
  user?: string;
  workdir?: string;
  entrypoint?: string[];
  command?: string[];
  health?: Health;
  /** Turns off the image's own HEALTHCHECK, which is otherwise awaited if there is no `health`. */
  ignoresImageHealth?: boolean;
  /** The network while it starts. */
  network: Network;
}

/** Applies a start-up's user and working folder to an image. */
export function startingAs(image: Image, { user = image.user, workdir = image.workdir }: Startup): Image {
  return { ...image, user, workdir };
}

/** Whether a command is one of the usual ways to keep a container up, which will never listen on a port. */
export const onlyWaits = (command: Command): boolean =>
  /^(sh -c )?(sleep infinity|tail -f \/dev\/null)$/.test([command].flat().join(" "));

const STARTED = "proctor: the entrypoint is through";

/** Runs the image's entrypoint, by default with a command that only waits, and resolves once it is ready. */
export async function startUp(
  sandbox: Sandbox,
  startup: Startup,
  title: string,
  signal?: AbortSignal,
): Promise<void> {
  const { image } = sandbox.plan;
  const imageHealth = image.health && !startup.ignoresImageHealth ? healthOf(image.health) : undefined;
  const { entrypoint = image.entrypoint, command, health = imageHealth } = startup;
  const isIdle = !command || onlyWaits(command);
  const argv = [...entrypoint, ...(isIdle ? ["sh", "-c", `echo ${STARTED}; sleep infinity`] : command)];
  const daemon =
    isIdle && entrypoint.length === 0 ? undefined : new Daemon(sandbox, argv, `${title}'s entrypoint`);
  if (health) await awaitHealth(sandbox, health, title, { daemon, signal });
  else if (daemon && isIdle)
    await eventually(() => daemon.hasEnded || daemon.output.includes(STARTED), PATIENCE_MS, {
      daemon,
      signal,
    });
}
