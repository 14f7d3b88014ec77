import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { ProctorError } from "../errors.js";

/** Receives progress, a line at a time. */
export type Log = (line: string) => void;

/** Runs one of this machine's programs to its end, passing on what it prints. */
export function runHostProgram(
  argv: [string, ...string[]],
  options: { env: NodeJS.ProcessEnv; cwd?: string; log: Log },
): Promise<void> {
  const [program, ...args] = argv;
  const child = spawn(program, args, {
    env: options.env,
    cwd: options.cwd,
    stdio: ["ignore", "pipe", "pipe"],
  });
  const tail: string[] = [];
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on("line", (line) => {
      if (tail.push(line) > 20) tail.shift();
      options.log(line);
    });
  }
  return new Promise((resolve, reject) => {
    const fail = (why: string) => reject(new ProctorError("setup_failed", `\`${argv.join(" ")}\` ${why}`));
    child.on("error", (error) => fail(`could not start: ${error.message}`));
    child.on("close", (code, signal) =>
      code === 0 ? resolve() : fail(`ended with ${signal ?? `status ${code}`}:\n${tail.join("\n")}`),
    );
  });
}
