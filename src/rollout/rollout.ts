import { Budget } from "../agent/context.js";
import type { ChosenAgent } from "../agent/spec.js";
import { failureOf } from "../errors.js";
import { LIMITS } from "../limits.js";
import { masked } from "../mask-secrets.js";
import { gradingNeedsSandbox, type TaskPlan } from "../plan/task-plan.js";
import { Exit } from "../sandbox/command-channel.js";
import { SETUP_TIMEOUT } from "../session/begin-step.js";
import type { BuiltTask } from "../session/built-task.js";
import type { SessionOptions } from "../session/session.js";
import { Team } from "../session/team.js";
import { Grade, type Rollout, ungraded } from "../store/records.js";
import type { Store } from "../store/store.js";
import { NO_USAGE } from "../store/usage.js";
import { playAgentTurn, type TurnOptions } from "./agent-turn.js";
import { finalAttempt } from "./final-attempt.js";
import { openAgentSession } from "./open-session.js";

/** Seconds that the agent's sandbox may live beyond the agent's own time. */
const OVERHEAD = 900;
const MOST_WARNINGS = 10;

export type Outcome = Grade &
  Pick<
    Rollout,
    "agent" | "attempt" | "team" | "agentName" | "stopped" | "usage" | "warning" | "model" | "unenforced"
  >;

export interface RolloutOptions
  extends Omit<TurnOptions, "budget" | "env">,
    Pick<SessionOptions, "subject" | "team" | "agentName" | "inspect"> {
  store: Store;
}

/** Plays one rollout from start to finish. It never throws: a failure is a null score that says who is to blame. */
export async function playRollout(built: BuiltTask, options: RolloutOptions): Promise<Outcome> {
  const { plan, host } = built;
  const { team = new Team(plan), agentName = "agent-1", signal } = options;
  const budget = new Budget();
  const warnings = new Set<string>();
  const warn = (text: string) => {
    const warning = shortened(masked(text, plan.secrets));
    if (warnings.has(warning) || warnings.size >= MOST_WARNINGS) return;
    warnings.add(warning);
    options.warn?.(warning);
  };
  const who = () => ({
    team: team.id,
    agentName,
    usage: budget.usage === NO_USAGE ? undefined : budget.usage,
    ...(warnings.size > 0 && { warning: [...warnings].join("\n") }),
    ...(built.unenforced.length > 0 && { unenforced: built.unenforced }),
  });
  try {
    const sandbox = { ttl: timeToLive(plan, options.agent) };
    await using session = await openAgentSession(built, {
      ...options,
      team,
      agentName,
      sandbox,
      warmsGrader: true,
    });
    for (;;) {
      const turn = await playAgentTurn(session, { ...options, budget, warn, env: host.engine.host.env });
      if (turn.warning) warnings.add(shortened(masked(turn.warning, plan.secrets)));
      const attempt = await finalAttempt(session, turn, signal);
      if (!team.stopped && (await session.advance(attempt, signal))) continue;
      const agent = turn.ran && Exit.parse(turn.ran);
      return {
        ...Grade.parse(attempt),
        ...who(),
        agent,
        attempt: attempt.id,
        stopped: turn.stopped,
        ...(turn.model && { model: turn.model.slice(0, 200) }),
      };
    }
  } catch (error) {
    return { ...ungraded(masked(failureOf(error), plan.secrets)), ...who() };
  }
}

/** Keeps a warning's first line and the end of its output. Mask it first, or the cut could leave part of a secret. */
function shortened(warning: string): string {
  const [headline, output] = warning.split(/\n(.*)/s);
  return output ? `${headline}\n${output.slice(-2000)}` : warning;
}

/** Adds up the time limits of everything that a rollout's sandbox must outlive. Zero means no limit. */
function timeToLive(plan: TaskPlan, agent: ChosenAgent): number {
  // Any other agent may wait for a provider, which no time limit bounds.
  if (agent !== "oracle" && agent !== "none") return 0;
  const spans = plan.steps.flatMap(({ timeout, gradingTimeout }) => [
    timeout,
    ...(gradingNeedsSandbox(plan) ? [gradingTimeout, SETUP_TIMEOUT] : []),
  ]);
  const total = spans.reduce((sum, span) => sum + span, OVERHEAD);
  return spans.includes(0) || total > 2 * LIMITS.seconds ? 0 : total;
}
