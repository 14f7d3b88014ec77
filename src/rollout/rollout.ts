import { setTimeout as sleep } from "node:timers/promises";
import { type AgentSpec, checkOutcome, readAnswer, runAgent } from "../agent/agent.js";
import { failureOf } from "../errors.js";
import { type Submission, snapshot } from "../grading/submission.js";
import type { ExecResult } from "../sandbox/command.js";
import { Exit } from "../sandbox/command-channel.js";
import { type Attempt, Grade, type Rollout, ungraded } from "../store/records.js";
import { hashTree } from "../task/tree.js";
import { unlessAborted } from "../unless-aborted.js";
import { makeAttempt } from "./attempt.js";
import type { Services } from "./services.js";
import type { Member } from "./team.js";
import { openWorkplace, type Workplace } from "./workplace.js";

/** Seconds that the agent's sandbox may live beyond the agent's own time. */
const OVERHEAD = 900;
/** How long an agent has to hear its last score, once its team has stopped. */
const FAREWELL_MS = 1000;

export type Outcome = Grade & Pick<Rollout, "agent" | "attempt" | "team" | "agentName" | "stopped">;

export interface Episode {
  member: Member;
  agent: AgentSpec;
  signal?: AbortSignal;
}

/** One episode, start to finish. It never throws: a failure is a null score that says whose it is. */
export async function playRollout(services: Services, episode: Episode): Promise<Outcome> {
  const { member, agent, signal } = episode;
  const { team, subject } = member;
  const limit = team.built.task.config.agents.timeout;
  const who = { team: team.id, agentName: member.name };
  try {
    await using workplace = await openWorkplace(services, member, { ttl: limit && limit + OVERHEAD, signal });
    const ran = await letAgentWork(episode, workplace);
    services.store.trace.add(subject, "agent.finished", { agent, ...ran });
    if (!team.stopped) checkOutcome(agent, ran);

    // An agent whose tools died had no fair chance.
    if (workplace.bridged?.failure) throw workplace.bridged.failure;

    const attempt = await lastAttempt(services, episode, workplace, ran);
    const stopped = ran?.timedOut ? "time_limit" : team.stopped;
    return { ...Grade.parse(attempt), ...who, agent: ran && Exit.parse(ran), attempt: attempt.id, stopped };
  } catch (error) {
    await member.pending;
    return { ...ungraded(failureOf(error)), ...who };
  }
}

/** Until it ends, runs out of time or its team stops. Then none of its processes is left. */
async function letAgentWork(
  { member, agent, signal }: Episode,
  { sandbox, prompt, bridged }: Workplace,
): Promise<ExecResult | undefined> {
  const { team } = member;
  if (agent === "none") return undefined;
  const { task } = team.built;
  if (agent === "oracle" && task.served && bridged)
    return (await import("./tool-scenario.js")).playSolution(bridged, task.served.solution, signal);
  const working = runAgent(agent, { sandbox, task, prompt, name: member.name, signal });
  await Promise.race([working, team.whenStopped.then(() => sleep(FAREWELL_MS, undefined, { ref: false }))]);
  member.hasLeft = true;
  await sandbox.endProcesses();
  await unlessAborted(Promise.resolve(member.pending), signal);
  return working;
}

/** The attempt that gives the rollout its score: the worktree as the agent left it. */
async function lastAttempt(
  services: Services,
  { member, signal }: Episode,
  { sandbox }: Workplace,
  ran: ExecResult | undefined,
): Promise<Attempt> {
  const { last, team } = member;
  // An agent that was stopped may have been in the middle of an edit.
  if ((team.stopped || member.scenario) && last) return last;

  const collect = async (): Promise<Submission> => {
    const [changes, written] = await Promise.all([
      snapshot(sandbox, signal),
      ran && readAnswer(sandbox, signal),
    ]);
    // Its removal overlaps the grading, and is awaited on the way out.
    if (!member.scenario) void sandbox.close();
    // An agent that makes attempts has printed their scores, which is no answer.
    return { changes, answer: written ?? ((!last && ran?.stdout) || undefined) };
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
