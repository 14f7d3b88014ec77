import { once } from "node:events";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import nodeModule from "node:module";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import type { SubScoreInit } from "./sub-score.js";
import { type Shell, surroundings } from "./surroundings.js";

/** What the default export of a task's TypeScript grader is called with. */
export interface GraderContext {
  /** The agent's answer; empty if there was none. */
  answer: string;
  /** `grader.args`. */
  args: Record<string, unknown>;
  /** The fields of the row, if the task has rows. */
  row?: Record<string, unknown>;
  workspace: string;
  privateFolder: string;
  /** Runs submitted code, as the submission's user. */
  sandbox: Shell;
}

export type GraderResult =
  | number
  | {
      score: number | null;
      feedback?: string;
      subscores?: SubScoreInit[];
      metadata?: Record<string, unknown>;
    };

const variable = (name: string) => process.env[name] ?? "";

/** src/grading/grader-calls.ts answers. Only root can reach the socket. */
async function callControlPlane<Reply>(request: object): Promise<Reply> {
  const socket = connect(variable("PROCTOR_CALLS"));
  await once(socket, "connect");
  socket.write(`${JSON.stringify(request)}\n`);
  const { result, error } = JSON.parse(await text(socket));
  if (error) throw new Error(error);
  return result;
}

type Resolve = (
  specifier: string,
  context: unknown,
  next: (specifier: string, context: unknown) => { url: string },
) => unknown;

function refuseSubmittedImports(): void {
  const resolve: Resolve = (specifier, context, next) => {
    const resolved = next(specifier, context);
    if (!/^file:\/\/\/(workspace|tmp)\//.test(resolved.url)) return resolved;
    appendFileSync(
      variable("PROCTOR_NOTES"),
      "refused imports a file of the submission into its own process\n",
    );
    throw new Error("Run submitted code with `sandbox.exec`, and do not import it.");
  };
  (nodeModule as unknown as { registerHooks(hooks: { resolve: Resolve }): void }).registerHooks({ resolve });
}

/** The start of a bundled grader. */
export async function runGrader(load: () => Promise<{ default?: unknown }>): Promise<void> {
  const sandbox: Shell = { exec: (command, options) => callControlPlane({ exec: { command, ...options } }) };
  surroundings.shell = sandbox;
  surroundings.ask = (ask) => callControlPlane({ ask });
  if (variable("PROCTOR_ISOLATION") !== "none") refuseSubmittedImports();

  const { default: grade } = await load();
  if (typeof grade !== "function") throw new TypeError("The grader's default export must be a function.");
  const context: GraderContext = {
    answer: readFileSync(variable("PROCTOR_ANSWER"), "utf8"),
    args: JSON.parse(variable("PROCTOR_ARGS")),
    row: variable("PROCTOR_ROW") ? JSON.parse(readFileSync(variable("PROCTOR_ROW"), "utf8")) : undefined,
    workspace: process.cwd(),
    privateFolder: variable("PROCTOR_PRIVATE"),
    sandbox,
  };
  const result: GraderResult | undefined = await grade(context);
  const score = typeof result === "object" ? result?.score : result;
  // JSON would turn NaN into null, which means something else.
  const isNotFinite = typeof score === "number" && !Number.isFinite(score);
  writeFileSync(variable("PROCTOR_RESULT"), isNotFinite ? "NaN" : (JSON.stringify(result) ?? ""));
  process.stdout.write("", () => process.exit(0));
}
