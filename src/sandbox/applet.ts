import { pipeline } from "node:stream/promises";
import { readHead, rejoined } from "../bytes.js";
import { type ErrorCode, ProctorError } from "../errors.js";
import { GUEST } from "../image/guest-volume.js";
import { KiB } from "../limits.js";
import { unlessAborted } from "../unless-aborted.js";
import { ClippedOutput } from "./clipped-output.js";
import { limitsHit } from "./command.js";
import type { CommandChannel, Consumer, SpawnRequest } from "./command-channel.js";
import { inputOf } from "./process.js";

export const ROOT = "0:0";
/** Input up to this size goes with the request, so that the guest can run the applet without a new process. */
const INLINE_INPUT = 48 * KiB;

/** What an applet's request has of its own. The sandbox adds the rest. */
export type AppletRequest = Pick<SpawnRequest, "inline" | "input" | "hasInput"> & {
  argv: string[];
  user?: string;
};

/** The part of a sandbox that applets need. */
export interface AppletHost {
  openApplet(request: AppletRequest, consume: Consumer, signal?: AbortSignal): CommandChannel;
}

/** How every applet is run. */
export const AS_APPLET = { cwd: "/", timeout: 3600, trusted: true, collected: false };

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
  sandbox: AppletHost,
  args: string[],
  { user, signal, input }: AppletOptions & { input?: AsyncIterable<Uint8Array> },
): AsyncGenerator<Buffer> {
  // Only root's applets can run inline. Any other starts at once, without waiting for its input.
  const start = input && (await unlessAborted(readHead(input, user === ROOT ? INLINE_INPUT : 0), signal));
  const inline = user === ROOT && !start?.rest;
  const [output, complaint] = [[] as Buffer[], new ClippedOutput(4 * KiB)];
  let [hasEnded, wake] = [false, () => {}];
  const consume: Consumer = (name, data) => {
    if (name === "stdout") output.push(data);
    else complaint.add(data);
    wake();
    return name !== "stdout";
  };
  const request = { argv: [GUEST, ...args], user, hasInput: input !== undefined };
  let channel: CommandChannel | undefined;
  try {
    channel = sandbox.openApplet(
      inline ? { ...request, inline, input: start?.head.toString("base64") } : request,
      consume,
      signal,
    );
    const onEnd = () => {
      hasEnded = true;
      wake();
    };
    channel.exited.then(onEnd, onEnd);
    // If the input breaks, the applet sees it end early and cleans up, and that error is the one to report.
    let inputError: unknown;
    if (start && !inline)
      pipeline(rejoined(start), inputOf(channel)).catch((error) => {
        inputError = error;
      });
    while (!hasEnded || output.length > 0) {
      if (output.length === 0) {
        channel.resume("stdout");
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
      yield* output.splice(0);
    }
    const exit = await channel.exited;
    if (inputError) throw inputError;
    if (exit.exitCode === 0) return;
    const said = complaint.text().trim().split("\n")[0] || `${args[0]} ended with status ${exit.exitCode}`;
    throw new ProctorError(ERRORS[exit.exitCode] ?? "conflict", `${said}.${limitsHit(exit)}`);
  } catch (error) {
    signal?.throwIfAborted();
    throw error;
  } finally {
    channel?.kill();
    start?.rest?.return?.().catch(() => {});
  }
}
