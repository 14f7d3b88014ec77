import { z } from "zod";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { formatBytes, LIMITS } from "../limits.js";
import { Seconds, UserName } from "../task/fields.js";
import { Exit } from "./command-channel.js";
import { TerminalSize } from "./terminal.js";

const Argument = z
  .string()
  .refine((text) => !text.includes("\0"), "must not hold a NUL")
  .refine(
    (text) => Buffer.byteLength(text) <= LIMITS.argument,
    "must be under 128 KiB: send the rest as stdin",
  );

export const SandboxPath = Argument.min(1).max(LIMITS.pathBytes);

export const CommandVariables = z.record(z.string().regex(/^[^=\0]+$/), Argument);

export const CommandFields = z.object({
  command: z
    .union(
      [Argument.min(1), z.array(Argument).min(1)],
      "must be a line for the shell, or a list of arguments",
    )
    .describe("A line for bash (sh where there is none), or a program and its arguments."),
  timeout: Seconds.default(600).describe("Seconds until the command's whole tree is killed; 0 for never."),
  cwd: SandboxPath.optional(),
  env: CommandVariables.optional(),
  user: UserName.optional(),
  tty: z
    .union([z.boolean(), TerminalSize], "must be true, false or { rows, cols }")
    .optional()
    .describe("Runs it in a terminal, of 24 rows and 80 columns by default. All output is then on stdout."),
});

export type Command = z.input<typeof CommandFields>["command"];
export type CommandOptions = Omit<z.input<typeof CommandFields>, "command">;

export const ExecResult = Exit.extend({
  stdout: z.string(),
  stderr: z.string(),
  truncated: z.boolean().describe("Only the head and the tail of an output were kept."),
});
export type ExecResult = z.output<typeof ExecResult>;

export function checkCommand(command: Command, options: CommandOptions): z.output<typeof CommandFields> {
  const checked = parseInput(CommandFields, { ...options, command });
  if (Buffer.byteLength(JSON.stringify(checked)) > LIMITS.command) {
    throw new ProctorError(
      "too_large",
      `A command with its arguments and variables must be under ${formatBytes(LIMITS.command)}.`,
    );
  }
  return checked;
}

/** Which of a sandbox's limits a command ran into, as a sentence to append. */
export function limitsHit({ outOfMemory, pidsExhausted }: Exit): string {
  return [
    outOfMemory ? " The sandbox ran out of memory (environment.memory)." : "",
    pidsExhausted ? " The sandbox reached its limit of processes (environment.pids)." : "",
  ].join("");
}

export interface SpawnOptions extends CommandOptions {
  signal?: AbortSignal;
  /** @internal The command is Proctor's or the grader's, so the container can be reused even if it ran as root. */
  trusted?: boolean;
  /** @internal At its timeout, only its own process is killed, and what it has started lives on. */
  sparesChildren?: boolean;
  /** @internal Aborting it times the command out. Only `exec` uses it. */
  expiry?: AbortSignal;
}
