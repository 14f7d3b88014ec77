import { setTimeout as sleep } from "node:timers/promises";
import { ANSWER, readAnswer, type Worked } from "../agent/command-agent.js";
import { type ChosenAgent, isInstance } from "../agent/spec.js";
import { Budget, type Work } from "../agent/work.js";
import { failureOf } from "../errors.js";
import { type Submission, snapshot } from "../grading/submission.js";
import { Exit } from "../sandbox/command-channel.js";
import { type Attempt, Grade, type Rollout, ungraded } from "../store/records.js";
import { NO_USAGE } from "../store/trajectory.js";
import { hashTree } from "../task/tree.js";
import { unlessAborted } from "../unless-aborted.js";
import type { Variant } from "../variants.js";
import { makeAttempt } from "./attempt.js";
import { runAgent } from "./run-agent.js";
import type { Services } from "./services.js";
import type { Member } from "./team.js";
import { openWorkplace, type Workplace } from "./workplace.js";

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

/** One episode, start to finish. It never throws: a failure is a null score that says whose it is. */
export async function playRollout(services: Services, episode: Episode): Promise<Outcome> {
  const { member, agent, signal } = episode;
  const { team, subject } = member;
  const own = isInstance(agent) ? agent.options : typeof agent === "object" ? agent : {};
  const limit = own.timeout ?? team.built.task.config.agents.timeout;
  const budget = new Budget();
  const who = () => ({
    team: team.id,
    agentName: member.name,
    usage: budget.usage === NO_USAGE ? undefined : budget.usage,
  });
  try {
    await using workplace = await openWorkplace(services, member, { ttl: limit && limit + OVERHEAD, signal });
    const worked = await letAgentWork(services, { ...episode, budget }, workplace);
    const { ran, stopped = team.stopped } = worked;
    services.store.trace.add(subject, "agent.finished", { ...ran, stopped });
    // An agent whose tools died had no fair chance.
    if (workplace.bridged?.failure) throw workplace.bridged.failure;

    const attempt = await lastAttempt(services, episode, workplace, worked);
    return { ...Grade.parse(attempt), ...who(), agent: ran && Exit.parse(ran), attempt: attempt.id, stopped };
  } catch (error) {
    await member.pending;
    return { ...ungraded(failureOf(error)), ...who() };
  }
}

/** Until it ends, runs out of a budget or its team stops. Then none of its processes is left. */
async function letAgentWork(
  services: Services,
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
    emit: (type, data) => services.store.trace.add(subject, type, data),
  };
  const variables = { PROCTOR_AGENT: member.name, PROCTOR_VARIANT: JSON.stringify(variant) };
  const assignment = {
    sandbox,
    task: team.built.task,
    prompt,
    variables,
    work,
    env: services.engine.host.env,
    signal: over.signal,
  };
  try {
    const working = runAgent(services, agent, workplace, assignment);
    const stopping = team.whenStopped.then(() => sleep(FAREWELL_MS, {}, { ref: false }));
    const worked = await Promise.race([working, stopping]);
    member.hasLeft = true;
    const { [ANSWER]: written } = await sandbox.endProcesses([ANSWER]);
    await unlessAborted(Promise.resolve(member.pending), episode.signal);
    return { ...worked, written };
  } finally {
    episode.signal?.removeEventListener("abort", cancel);
    over.abort();
  }
}

/** The attempt that gives the rollout its score: the worktree as the agent left it. */
async function lastAttempt(
  services: Services,
  { member, signal }: Episode,
  { sandbox }: Workplace,
  { ran, said, written: peeked }: Left,
): Promise<Attempt> {
  const { last, team } = member;
  // An agent that was stopped may have been in the middle of an edit.
  if ((team.stopped || member.scenario) && last) return last;

  const collect = async (): Promise<Submission> => {
    const [changes, written] = await Promise.all([
      snapshot(sandbox, signal),
      ran && (peeked === undefined ? readAnswer(sandbox, signal) : peeked?.toString()),
    ]);
    // Its removal overlaps the grading, and is awaited on the way out.
    if (!member.scenario) void sandbox.close();
    // A command that makes attempts has printed their scores, which is no answer.
    return { changes, answer: written ?? ((!(ran && last) && said) || undefined) };
  };
  const collected = collect();
  const final = await collected.catch(() => undefined);
  const isGraded = final && last?.submission === hashTree(final.changes) && last.answer === final.answer;
  if (last && isGraded && last.error?.blame !== "infrastructure") return last;
  return makeAttempt(services, member, {
    collect: () => collected,
    message: last && "(the final worktree)",
    signal,
  });
}
