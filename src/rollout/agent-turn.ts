import { setTimeout as sleep } from "node:timers/promises";
import { type AgentExit, ANSWER } from "../agent/command-agent.js";
import type { AgentContext } from "../agent/context.js";
import type { ChosenAgent } from "../agent/spec.js";
import type { Session } from "../session/session.js";
import { unlessAborted } from "../unless-aborted.js";
import type { Variant } from "../variants.js";
import { runAgent } from "./run-agent.js";

/** How long an agent has to read its last score once its team has stopped. */
const GRACE_MS = 1000;

export interface TurnOptions extends Pick<AgentContext, "budget" | "onSuspend" | "waits" | "warn"> {
  agent: ChosenAgent;
  variant?: Variant;
  /** The control plane's variables, which hold the providers' keys. */
  env: NodeJS.ProcessEnv;
  signal?: AbortSignal;
}

export interface TurnResult extends AgentExit {
  /** The contents of `$PROCTOR_ANSWER`. It is null if there is no such file, and absent if it has not been read. */
  written?: Buffer | null;
}

/** Whether a later step, a collect hook or the grader may need the processes that the agent left running. */
function needsProcesses({ step: { live, liveIfRunning, capture }, isLastStep }: Session): boolean {
  return (
    live ||
    liveIfRunning ||
    !isLastStep ||
    ("artifacts" in capture && Boolean(capture.artifacts?.hooks.length))
  );
}

/**
 * Lets the agent work on the current step until it exits, runs out of a budget, or its team stops. Its processes are
 * then killed, unless the task still needs them.
 */
export async function playAgentTurn(session: Session, options: TurnOptions): Promise<TurnResult> {
  const { agent, variant = {}, budget, onSuspend, waits, warn, env, signal } = options;
  const { sandbox, team, plan } = session;
  const over = new AbortController();
  const cancel = () => over.abort();
  signal?.throwIfAborted();
  signal?.addEventListener("abort", cancel);
  try {
    const working = runAgent(agent, session, {
      sandbox,
      prompt: session.prompt,
      systemPrompt: plan.systemPrompt,
      explainsAttempts: plan.explainsAttempts,
      timeout: session.step.timeout,
      sparesChildren: session.isLastStep && session.step.liveIfRunning,
      variables: { PROCTOR_AGENT: session.agentName, PROCTOR_VARIANT: JSON.stringify(variant) },
      context: {
        budget,
        onSuspend,
        waits,
        warn,
        span: "main",
        room: Number.POSITIVE_INFINITY,
        emit: session.trace,
      },
      env,
      signal: over.signal,
    });
    const stopping = team.whenStopped.then(() => sleep<AgentExit>(GRACE_MS, {}, { ref: false }));
    const exit = await Promise.race([working, stopping]);
    const lastGrading = session.endAgentTurn();
    const { [ANSWER]: written } = needsProcesses(session) ? {} : await sandbox.endProcesses([ANSWER]);
    await unlessAborted(lastGrading, signal);

    const stopped = exit.stopped ?? team.stopped;
    session.trace("agent.finished", { ...exit.ran, stopped });
    // An agent whose tools died had no fair chance, so it gets no score.
    if (session.tools?.failure) throw session.tools.failure;
    return { ...exit, stopped, written };
  } finally {
    signal?.removeEventListener("abort", cancel);
    over.abort();
  }
}
