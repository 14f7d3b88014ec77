import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { type Access, accessTo, type ProviderId, splitModel, withoutProvider } from "../model/providers.js";
import { type Command, type ExecResult, limitsHit } from "../sandbox/command.js";
import { type ExecOptions, ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { withStartupVariables } from "../sandbox/startup-files.js";
import { placeSolution } from "../session/place-solution.js";
import type { StopReason } from "../store/records.js";
import { packTree } from "../tree/pack-tree.js";
import { fileOf, type Tree } from "../tree/tree.js";
import { Clock } from "./clock.js";
import { type AgentContext, Budget, record } from "./context.js";
import { commandOf, providerOf } from "./presets/index.js";
import type { CommandSettings, PresetSettings } from "./settings.js";

const EXCHANGE = "/run/proctor";
const PROMPT = `${EXCHANGE}/prompt.md`;
export const ANSWER = `${EXCHANGE}/answer`;
const ABOUT_ATTEMPTS =
  "Run `proctor eval -m MESSAGE` to have your work graded as you go, and `proctor --help` for your team's attempts and notes.";

export interface Assignment {
  sandbox: Sandbox;
  prompt: string;
  /** What the task adds to the system prompt. */
  systemPrompt?: string;
  /** Whether an installed agent is told how to make attempts. */
  explainsAttempts?: boolean;
  /** The step's time limit in seconds, which the agent's own setting overrides. */
  timeout: number;
  /** Whether the tests may need what the agent has started, even if the agent runs out of time. */
  sparesChildren?: boolean;
  /** The agent's name in its team, and its variant. */
  variables: Record<string, string>;
  context: AgentContext;
  /** The control plane's variables. */
  env: NodeJS.ProcessEnv;
  signal?: AbortSignal;
}

/** How an agent's work ended. */
export interface AgentExit {
  ran?: ExecResult;
  /** Its answer, unless it wrote one or made attempts. */
  said?: string;
  stopped?: StopReason;
  /** The first model that replied to a program. */
  model?: string;
  /** How the task's solution failed, on one line, followed by its output. */
  warning?: string;
}

async function run(
  command: Command,
  { sandbox, prompt, variables, sparesChildren, signal }: Assignment,
  limit: Pick<ExecOptions, "timeout" | "expiry">,
): Promise<AgentExit & { ran: ExecResult }> {
  await sandbox.files.unpack(EXCHANGE, packTree([fileOf("prompt.md", prompt)]), {
    owner: sandbox.user,
    signal,
  });
  const env = { PROCTOR_PROMPT: PROMPT, PROCTOR_ANSWER: ANSWER, ...variables };
  const ran = await sandbox.exec(command, { env, ...limit, sparesChildren, keep: LIMITS.log, signal });
  return { ran, said: ran.stdout, stopped: ran.timedOut ? "time_limit" : undefined };
}

/** The trajectory of an agent that used no model. */
export function recordPlainly({ context, prompt }: Assignment, said = ""): void {
  record(context, { role: "user", text: prompt });
  record(context, { role: "assistant", text: said, toolCalls: [] });
}

/** Runs a task's solution. As in Harbor, one that fails or runs out of time is still graded. */
export async function runOracle(
  { files, env }: { files: Tree; env: Record<string, string> },
  assignment: Assignment,
): Promise<AgentExit> {
  const { sandbox, timeout, signal } = assignment;
  const script = await placeSolution(sandbox, files, signal);
  const variables = { ...assignment.variables, ...env };
  const exit = await run(script, { ...assignment, variables }, { timeout });
  const { ran } = exit;
  recordPlainly(assignment, ran.stdout);
  if (ran.exitCode === 0) return exit;
  const how = ran.timedOut ? "ran out of time (agents.timeout)" : `ended with status ${ran.exitCode}`;
  return {
    ...exit,
    warning: `solution/solve.sh ${how}.${limitsHit(ran)}\n${ran.stdout}${ran.stderr}`.trim(),
  };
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

function asInTerminal(command: Command): Command {
  return typeof command === "string" ? withStartupVariables(command, `${EXCHANGE}/variables`) : command;
}

/** Runs an agent that is a program in its sandbox. One that fails or runs out of a budget is still graded. */
export async function runProgram(
  agent: CommandSettings | PresetSettings,
  assignment: Assignment,
): Promise<AgentExit> {
  const { sandbox, systemPrompt, explainsAttempts, timeout } = assignment;
  const access = accessFor(agent, assignment.env);
  const model = agent.model && withoutProvider(agent.model);
  let stopped: StopReason | undefined;
  const onStop = (reason?: StopReason) => {
    stopped ??= reason;
    sandbox.endProcesses().catch(() => {});
  };
  const expiry = new AbortController();
  using clock = new Clock(agent.timeout ?? timeout, () => expiry.abort());
  const context = {
    ...assignment.context,
    budget: new Budget(agent.maxTokens, assignment.context.budget),
    clock,
  };
  using gateway =
    access.length > 0
      ? new (await import("./gateway.js")).Gateway(sandbox, {
          access,
          model,
          settings: agent,
          context,
          onStop,
        })
      : undefined;

  const system =
    "preset" in agent ? [agent.systemPrompt, systemPrompt, explainsAttempts && ABOUT_ATTEMPTS] : [];
  const forPreset = "preset" in agent && {
    PROCTOR_PROVIDER: providerOf(agent),
    MODEL: model ?? "",
    SYSTEM_PROMPT: system.filter(Boolean).join("\n\n"),
  };
  const variables = {
    ...assignment.variables,
    ...gateway?.variables,
    ...(model && { PROCTOR_MODEL: model }),
    ...forPreset,
  };
  const exit = await run(
    "preset" in agent ? commandOf(agent) : asInTerminal(agent.command),
    { ...assignment, variables },
    gateway ? { timeout: 0, expiry: expiry.signal } : { timeout: clock.seconds },
  );
  await gateway?.settled();
  if (gateway?.failure) throw gateway.failure;
  if (!gateway?.steps) recordPlainly(assignment, exit.said);
  if ("preset" in agent && !gateway?.steps && !stopped)
    throw new ProctorError(
      "setup_failed",
      `${agent.preset} ended with status ${exit.ran.exitCode} before any reply of its model: ${(exit.ran.stdout + exit.ran.stderr).slice(-2000)}`,
    );
  const [first] = gateway?.models ?? [];
  return { ...exit, stopped: stopped ?? exit.stopped ?? gateway?.stopped, model: first };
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
