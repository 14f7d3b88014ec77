import { z } from "zod";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { type Command, type ExecResult, limitsHit } from "../sandbox/command.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { ShellLine } from "../task/fields.js";
import { packTree } from "../task/pack-tree.js";
import { hasSolution, SOLUTION, type Task } from "../task/task.js";
import { fileOf, findFile } from "../task/tree.js";

/** `oracle` runs the task's solution, `none` does nothing, and a command runs in the worktree. */
export const AgentSpec = z.union(
  [z.enum(["oracle", "none"]), z.strictObject({ command: ShellLine })],
  "must be oracle, none or a command",
);
export type AgentSpec = z.output<typeof AgentSpec>;

const EXCHANGE = "/run/proctor";
const PROMPT = `${EXCHANGE}/prompt.md`;
const ANSWER = `${EXCHANGE}/answer`;

/** Refuses, before anything starts, an agent that cannot work on a task. */
export function checkAgent(agent: AgentSpec, task: Task): void {
  if (agent === "oracle" && !hasSolution(task)) {
    const advice = "Add one, or use --agent none or --agent-command.";
    throw new ProctorError(
      "bad_task",
      `The oracle runs ${task.served ? "the calls in `validation` or `integration_test_tool`" : "solution/solve.sh"}, and ${task.name} has none. ${advice}`,
    );
  }
}

export interface Assignment {
  sandbox: Sandbox;
  task: Task;
  prompt: string;
  /** The agent's name in its team. */
  name: string;
  signal?: AbortSignal;
}

async function runCommand(
  command: Command,
  { sandbox, task, prompt, name, signal }: Assignment,
): Promise<ExecResult> {
  await sandbox.files.unpack(EXCHANGE, packTree([fileOf("prompt.md", prompt)]), {
    owner: sandbox.user,
    signal,
  });
  const env = { PROCTOR_PROMPT: PROMPT, PROCTOR_ANSWER: ANSWER, PROCTOR_AGENT: name };
  return sandbox.exec(command, { env, timeout: task.config.agents.timeout, keep: LIMITS.log, signal });
}

async function runOracle(assignment: Assignment): Promise<ExecResult> {
  const { sandbox, task, signal } = assignment;
  const solution = task.solution ?? [];
  const script = findFile(solution, "solve.sh");
  const executable = solution.map((entry) => (entry === script ? { ...script, mode: 0o755 } : entry));
  await sandbox.files.unpack(SOLUTION, packTree(executable), { owner: sandbox.user, signal });
  // Through the shell, which runs a script that has no #! line by itself.
  return runCommand(`${SOLUTION}/solve.sh`, assignment);
}

/** Lets an agent work in its sandbox. One that fails or runs out of time is still graded. */
export function runAgent(agent: Exclude<AgentSpec, "none">, assignment: Assignment): Promise<ExecResult> {
  return agent === "oracle" ? runOracle(assignment) : runCommand(agent.command, assignment);
}

/** A solution that fails is the task's fault, and its score would mean nothing. */
export function checkOutcome(agent: AgentSpec, ran: ExecResult | undefined): void {
  if (agent !== "oracle" || !ran || ran.exitCode === 0) return;
  const how = ran.timedOut ? "ran out of time (agents.timeout)" : `ended with status ${ran.exitCode}`;
  const output = (ran.stdout + ran.stderr).trim().slice(-2000);
  throw new ProctorError(
    "solution_failed",
    `solution/solve.sh ${how}.${limitsHit(ran)}${output && `\n${output}`}`,
  );
}

/** What an agent wrote to `$PROCTOR_ANSWER`, if anything. */
export async function readAnswer(sandbox: Sandbox, signal?: AbortSignal): Promise<string | undefined> {
  try {
    return (await sandbox.files.read(ANSWER, { limit: LIMITS.answer, user: ROOT, signal })).toString();
  } catch (cause) {
    if (!(cause instanceof ProctorError) || cause.blame === "infrastructure") throw cause;
    if (cause.code === "not_found") return undefined;
    throw new ProctorError("bad_submission", `$PROCTOR_ANSWER could not be read: ${cause.message}`, {
      cause,
    });
  }
}
