import { pipeline } from "node:stream/promises";
import { type ErrorCode, ProctorError } from "../errors.js";
import { GUEST } from "../image/guest-volume.js";
import { KiB } from "../limits.js";
import { ClippedOutput } from "./clipped-output.js";
import { type Command, limitsHit, type SpawnOptions } from "./command.js";
import type { SandboxProcess } from "./process.js";

/** The part of a sandbox that applets need. */
export interface Spawner {
  spawn(command: Command, options: SpawnOptions): SandboxProcess;
}

/** By exit code: images/guest/main.go. Any other failure is the sandbox's state getting in the way. */
const ERRORS: Record<number, ErrorCode> = {
  64: "not_found",
  65: "forbidden",
  66: "bad_request",
  67: "too_large",
};

export interface AppletOptions {
  user?: string;
  signal?: AbortSignal;
}

/** Runs one of the guest's applets and yields its output. It throws, at the end, if the applet failed. */
export async function* runApplet(
  sandbox: Spawner,
  args: string[],
  { user, signal, input }: AppletOptions & { input?: AsyncIterable<Uint8Array> },
): AsyncGenerator<Buffer> {
  const running = sandbox.spawn([GUEST, ...args], { user, signal, cwd: "/", timeout: 3600, trusted: true });
  const complaint = new ClippedOutput(4 * KiB);
  running.stderr.on("data", (chunk) => complaint.add(chunk));
  // If the input breaks, the applet sees it end early and cleans up, and that error is the one to report.
  let inputError: unknown;
  pipeline(input ?? [], running.stdin).catch((error) => {
    inputError = error;
  });
  try {
    yield* running.stdout;
    const exit = await running.exited;
    if (inputError) throw inputError;
    if (exit.exitCode === 0) return;
    const said = complaint.text().trim().split("\n")[0] || `${args[0]} ended with status ${exit.exitCode}`;
    throw new ProctorError(ERRORS[exit.exitCode] ?? "conflict", `${said}.${limitsHit(exit)}`);
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  } finally {
    running.kill();
    running.stdin.destroy();
  }
}
