import { setTimeout as sleep } from "node:timers/promises";
import { ANSWER, readAnswer, type Worked } from "../agent/command-agent.js";
import { type ChosenAgent, isInstance } from "../agent/spec.js";
import { Budget, type Work } from "../agent/context.js";
import { failureOf } from "../errors.js";
import type { Submission } from "../grading/submission.js";
import { LIMITS } from "../limits.js";
import { masked } from "../mask-secrets.js";
import { Exit } from "../sandbox/command-channel.js";
import { type Attempt, Grade, type Rollout, ungraded } from "../store/records.js";
import { NO_USAGE } from "../store/usage.js";
import { outgrowsWorktree, type Task } from "../task/task.js";
import { hashTree } from "../tree/tree.js";
import { unlessAborted } from "../unless-aborted.js";
import type { Variant } from "../variants.js";
import { makeAttempt } from "../session/attempt.js";
import { workOf } from "./collect.js";
import type { Facilities } from "./runtime.js";
import { runAgent } from "./run-agent.js";
import { SETUP_TIMEOUT, taskAt } from "../session/begin-step.js";
import type { Member } from "../session/team.js";
import { advance, openWorkplace, type Workplace } from "../session/session.js";

/** Seconds that the agent's sandbox may live beyond the agent's own time. */
const OVERHEAD = 900;
/** How long an agent has to hear its last score, once its team has stopped. */
const FAREWELL_MS = 1000;

export type Outcome = Grade & Pick<Rollout, "agent" | "attempt" | "team" | "agentName" | "stopped" | "usage">;

export interface Episode extends Pick<Work, "onSuspend"> {
  member: Member;
  agent: ChosenAgent;
  variant?: Variant;
  signal?: AbortSignal;
}

/** With `$PROCTOR_ANSWER`: null if there is none, and absent if it has yet to be read. */
type Left = Worked & { written?: Buffer | null };

/** Seconds for all that a rollout's sandbox must outlive. Zero is no limit. */
function lifeOf({ config, harbor }: Task, agentTimeout: number | undefined): number {
  const steps = harbor?.steps ?? [{ agent: config.agents, verifier: config.grader }];
  const spans = steps.flatMap(({ agent, verifier }) => [
    agentTimeout ?? agent.timeout,
    ...(outgrowsWorktree(config) ? [verifier.timeout, SETUP_TIMEOUT] : []),
  ]);
  const total = spans.reduce((sum, span) => sum + span, OVERHEAD);
  return spans.includes(0) || total > 2 * LIMITS.seconds ? 0 : total;
}

const isLastStep = ({ team, steps }: Member) =>
  steps.length + 1 >= (team.built.task.harbor?.steps.length ?? 1);

/** Whether a later step, a collect hook or the grader may need what the agent has left running. */
function needsProcesses(member: Member): boolean {
  const { config, harbor } = member.team.built.task;
  return config.grader.live || !isLastStep(member) || Boolean(harbor?.steps.at(-1)?.verifier.hooks.length);
}

/** One episode, start to finish. It never throws: a failure is a null score that says whose it is. */
export async function playRollout(facilities: Facilities, episode: Episode): Promise<Outcome> {
  const { member, agent, signal } = episode;
  const { team, subject } = member;
  const own = isInstance(agent) ? agent.options : typeof agent === "object" ? agent : {};
  const budget = new Budget();
  const who = () => ({
    team: team.id,
    agentName: member.name,
    usage: budget.usage === NO_USAGE ? undefined : budget.usage,
  });
  try {
    const ttl = lifeOf(team.built.task, own.timeout);
    await using workplace = await openWorkplace(facilities, member, { ttl, signal });
    // Only a Harbor task with steps goes round again.
    for (;;) {
      const worked = await letAgentWork(facilities, { ...episode, budget }, workplace);
      const { ran, stopped = team.stopped } = worked;
      facilities.store.trace.add(subject, "agent.finished", { ...ran, stopped });
      // An agent whose tools died had no fair chance.
      if (workplace.bridged?.failure) throw workplace.bridged.failure;

      const attempt = await lastAttempt(facilities, episode, workplace, worked);
      if (team.stopped || !(await advance(workplace, attempt, signal)))
        return {
          ...Grade.parse(attempt),
          ...who(),
          agent: ran && Exit.parse(ran),
          attempt: attempt.id,
          stopped,
        };
    }
  } catch (error) {
    await member.pending;
    return { ...ungraded(masked(failureOf(error), team.built.task.secrets)), ...who() };
  }
}

/** Until it ends, runs out of a budget or its team stops. Then none of its processes is left, unless the task needs them. */
async function letAgentWork(
  facilities: Facilities,
  episode: Episode & { budget: Budget },
  workplace: Workplace,
): Promise<Left> {
  const { member, agent, variant = {}, budget, onSuspend } = episode;
  const { sandbox, prompt } = workplace;
  const { team, subject } = member;
  const over = new AbortController();
  const cancel = () => over.abort();
  episode.signal?.throwIfAborted();
  episode.signal?.addEventListener("abort", cancel);
  const work: Work = {
    budget,
    onSuspend,
    span: "main",
    room: Number.POSITIVE_INFINITY,
    emit: (type, data) => facilities.store.trace.add(subject, type, data),
  };
  const variables = { PROCTOR_AGENT: member.name, PROCTOR_VARIANT: JSON.stringify(variant) };
  const assignment = {
    sandbox,
    task: taskAt(team.built.task, member.steps.length),
    prompt,
    variables,
    work,
    env: facilities.engine.host.env,
    signal: over.signal,
  };
  try {
    const working = runAgent(facilities, agent, workplace, assignment);
    const stopping = team.whenStopped.then(() => sleep(FAREWELL_MS, {}, { ref: false }));
    const worked = await Promise.race([working, stopping]);
    member.hasLeft = true;
    const { [ANSWER]: written } = needsProcesses(member) ? {} : await sandbox.endProcesses([ANSWER]);
    await unlessAborted(Promise.resolve(member.pending), episode.signal);
    return { ...worked, written };
  } finally {
    episode.signal?.removeEventListener("abort", cancel);
    over.abort();
  }
}

/** The attempt that gives the rollout its score: the worktree as the agent left it. */
async function lastAttempt(
  facilities: Facilities,
  { member, signal }: Episode,
  workplace: Workplace,
  { ran, said, written: peeked }: Left,
): Promise<Attempt> {
  const { last, team } = member;
  const { sandbox, services } = workplace;
  const { config } = team.built.task;
  // An agent that was stopped may have been in the middle of an edit.
  if ((team.stopped || member.scenario) && last) return last;

  const collect = async (): Promise<Submission> => {
    const written = ran && (peeked === undefined ? await readAnswer(sandbox, signal) : peeked?.toString());
    const isFinal = isLastStep(member);
    const work = await workOf(facilities, workplace, { isFinal, signal });
    // Its removal overlaps the grading, and is awaited on the way out.
    if (isFinal && !member.scenario && !services && !config.grader.live) void sandbox.close();
    // A command that makes attempts has printed their scores, which is no answer.
    return { ...work, answer: written ?? ((!(ran && last) && said) || undefined) };
  };
  const collected = collect();
  const final = await collected.catch(() => undefined);
  // Equal files say nothing about the rest of a system, or about services.
  const isGraded =
    final &&
    !final.neighbours &&
    last?.submission === hashTree(final.changes) &&
    last.answer === final.answer;
  if (last && isGraded && last.error?.blame !== "infrastructure") return last;
  return makeAttempt(facilities, member, {
    collect: () => collected,
    message: last && member.steps.length === 0 ? "(the final worktree)" : undefined,
    signal,
  });
}
