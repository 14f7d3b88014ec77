import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { type Access, accessTo, type ProviderId, splitModel } from "../model/providers.js";
import { type Command, type ExecResult, limitsHit } from "../sandbox/command.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import type { StopReason } from "../store/records.js";
import { SOLUTION, type Task } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { fileOf, findFile } from "../tree/tree.js";
import { commandOf } from "./presets.js";
import type { CommandSettings, PresetSettings } from "./settings.js";
import { providerOf } from "./spec.js";
import { Budget, record, type Work } from "./context.js";

const EXCHANGE = "/run/proctor";
const PROMPT = `${EXCHANGE}/prompt.md`;
export const ANSWER = `${EXCHANGE}/answer`;
const ABOUT_ATTEMPTS =
  "Run `proctor eval -m MESSAGE` to have your work graded as you go, and `proctor --help` for your team's attempts and notes.";

export interface Assignment {
  sandbox: Sandbox;
  task: Task;
  prompt: string;
  /** The agent's name in its team, and its variant. */
  variables: Record<string, string>;
  work: Work;
  /** Of the control plane. */
  env: NodeJS.ProcessEnv;
  signal?: AbortSignal;
}

/** How an agent's work ended. */
export interface Worked {
  ran?: ExecResult;
  /** Its answer, unless it wrote one or made attempts. */
  said?: string;
  stopped?: StopReason;
}

async function run(
  command: Command,
  { sandbox, prompt, variables, signal }: Assignment,
  timeout: number,
): Promise<Worked & { ran: ExecResult }> {
  await sandbox.files.unpack(EXCHANGE, packTree([fileOf("prompt.md", prompt)]), {
    owner: sandbox.user,
    signal,
  });
  const env = { PROCTOR_PROMPT: PROMPT, PROCTOR_ANSWER: ANSWER, ...variables };
  const ran = await sandbox.exec(command, { env, timeout, keep: LIMITS.log, signal });
  return { ran, said: ran.stdout, stopped: ran.timedOut ? "time_limit" : undefined };
}

/** The trajectory of an agent that used no model. */
export function recordPlainly({ work, prompt }: Assignment, said = ""): void {
  record(work, { role: "user", text: prompt });
  record(work, { role: "assistant", text: said, toolCalls: [] });
}

/** A solution that fails is the task's fault, and its score would mean nothing. */
export async function runOracle(assignment: Assignment): Promise<Worked> {
  const { sandbox, task, signal } = assignment;
  const solution = task.solution ?? [];
  const script = findFile(solution, "solve.sh");
  const executable = solution.map((entry) => (entry === script ? { ...script, mode: 0o755 } : entry));
  await sandbox.files.unpack(SOLUTION, packTree(executable), { owner: sandbox.user, signal });
  // Through the shell, which runs a script that has no #! line by itself.
  const forHarbor = task.harbor && { DEBIAN_FRONTEND: "noninteractive", ...task.harbor.solutionEnv };
  const variables = { ...assignment.variables, ...forHarbor };
  const worked = await run(`${SOLUTION}/solve.sh`, { ...assignment, variables }, task.config.agents.timeout);
  const { ran } = worked;
  recordPlainly(assignment, ran.stdout);
  if (ran.exitCode === 0) return worked;
  const how = ran.timedOut ? "ran out of time (agents.timeout)" : `ended with status ${ran.exitCode}`;
  const output = (ran.stdout + ran.stderr).trim().slice(-2000);
  throw new ProctorError(
    "solution_failed",
    `solution/solve.sh ${how}.${limitsHit(ran)}${output && `\n${output}`}`,
  );
}

/** The agent's own provider, or else each that the control plane has a key or an address for. */
function accessFor(agent: CommandSettings | PresetSettings, env: NodeJS.ProcessEnv): Access[] {
  if ("gateway" in agent && agent.gateway === false) return [];
  const own =
    "preset" in agent
      ? providerOf(agent)
      : agent.model
        ? splitModel(agent.model).provider
        : agent.baseUrl && "openai";
  if (own) return [accessTo(own.replace("-compatible", "") as ProviderId, env, agent)];
  return (["anthropic", "openai", "google"] as const).flatMap((provider) => {
    try {
      return [accessTo(provider, env)];
    } catch {
      return [];
    }
  });
}

/** Runs an agent that is a program in its sandbox. One that fails or runs out of a budget is still graded. */
export async function runProgram(
  agent: CommandSettings | PresetSettings,
  assignment: Assignment,
): Promise<Worked> {
  const { sandbox, task } = assignment;
  const access = accessFor(agent, assignment.env);
  const model = agent.model?.replace(/^(anthropic|google|openai(-compatible)?)\//, "");
  let stopped: StopReason | undefined;
  const onStop = (reason: StopReason) => {
    stopped ??= reason;
    sandbox.endProcesses().catch(() => {});
  };
  const work = { ...assignment.work, budget: new Budget(agent.maxTokens, assignment.work.budget) };
  using gateway =
    access.length > 0
      ? new (await import("./gateway.js")).Gateway(sandbox, {
          access,
          model,
          maxSteps: agent.maxSteps,
          work,
          onStop,
        })
      : undefined;

  const { runtime, max_attempts, timeout } = task.config.agents;
  const system =
    "preset" in agent
      ? [agent.systemPrompt, task.served?.systemPrompt, runtime && max_attempts > 0 && ABOUT_ATTEMPTS]
      : [];
  const forPreset = "preset" in agent && {
    MODEL: model ?? "",
    SYSTEM_PROMPT: system.filter(Boolean).join("\n\n"),
  };
  const variables = {
    ...assignment.variables,
    ...gateway?.variables,
    ...(model && { PROCTOR_MODEL: model }),
    ...forPreset,
  };
  const worked = await run(
    "preset" in agent ? commandOf(agent) : agent.command,
    { ...assignment, variables },
    agent.timeout ?? timeout,
  );
  await gateway?.settled();
  if (gateway?.failure) throw gateway.failure;
  if (!gateway?.steps) recordPlainly(assignment, worked.said);
  if ("preset" in agent && !gateway?.steps && !stopped)
    throw new ProctorError(
      "setup_failed",
      `${agent.preset} ended with status ${worked.ran.exitCode} before any reply of its model: ${(worked.ran.stdout + worked.ran.stderr).slice(-2000)}`,
    );
  return { ...worked, stopped: stopped ?? worked.stopped };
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
