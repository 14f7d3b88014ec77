import { failure, failureOf, messageOf, ProctorError } from "../errors.js";
import { note, printJson } from "./output.js";

/** Reports what stopped a command, and gives the exit code: 2 for bad usage or a bad task, else 1. */
export function reportFailure(
  cause: unknown,
  { json, isUsage }: { json: boolean; isUsage: boolean },
): number {
  const error = isUsage ? failure("bad_request", messageOf(cause).replace(/^error: /, "")) : failureOf(cause);
  const isBug = !(cause instanceof ProctorError) && cause instanceof Error && error.code === "internal";
  // The argument parser has printed its own complaint.
  if (!isUsage) note(`error: ${isBug ? cause.stack : error.message}`);
  if (json) printJson({ error });
  return error.blame === "task" ? 2 : 1;
}
