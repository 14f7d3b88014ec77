import { codeOf, type ErrorCode, messageOf, ProctorError } from "../errors.js";
import { gradingNeedsSandbox, type SandboxTaskPlan } from "../plan/task-plan.js";
import { type Outcome, outcomeOf } from "../rollout/rollout.js";
import type { Runtime } from "../rollout/runtime.js";
import type { BuiltTask } from "../session/built-task.js";
import { gradeFiles } from "../session/grade-files.js";
import type { Question } from "../session/question.js";
import type { Session } from "../session/session.js";
import type { Rollout, Submitted } from "../store/records.js";
import type { Store } from "../store/store.js";
import { leavesOf, readOnlyAnswer } from "../task/check.js";
import type { Tree } from "../tree/tree.js";
import { type SavedSandbox, savedContainersOf, saveSnapshot } from "./named-snapshots.js";
import { promptIdOf } from "./rollout-record.js";

// An agent's work can be graded again without the agent: after a fault during its grading, or in a regrade.

const notRegraded = (why: string) => new ProctorError("not_regraded", `It was not regraded, because ${why}.`);

/** Why no work on a task can be graded later, if none can. */
function obstacleIn({ steps, sandbox }: SandboxTaskPlan): string | undefined {
  const [{ grader, live }] = steps;
  if (grader.kind === "scenario" || grader.kind === "tool-calls")
    return "the task is graded by its MCP server, whose state is gone";
  if (steps.length > 1) return "the task has several steps, and only the work of the last is stored";
  if (Object.keys(sandbox.services).length > 0) return "the task's services are gone";
  return live ? "the task is graded while the agent's processes run" : undefined;
}

function obstacleTo(plan: SandboxTaskPlan, { keptSnapshot }: Rollout, isLive = false): string | undefined {
  if (obstacleIn(plan)) return obstacleIn(plan);
  if (isLive) return "the agent had left processes running, which the tests may need";
  return gradingNeedsSandbox(plan) && !keptSnapshot
    ? "its whole system is graded, and that was not kept. Run with --keep-snapshots"
    : undefined;
}

/** Whether a rollout should note its work before the grading. Comparisons of an answer take less time than that. */
export function isWorthNoting(plan: SandboxTaskPlan, rollout: Rollout, isLive: boolean): boolean {
  const [{ grader }] = plan.steps;
  const isInstant =
    grader.kind === "checks" &&
    readOnlyAnswer(grader.checks) &&
    leavesOf(grader.checks).every(({ judge }) => !judge);
  // Secrets are masked in stored files, which could change their grade.
  return !isInstant && !plan.secrets && !obstacleTo(plan, rollout, isLive);
}

/** Stores an agent's whole system if its task is graded on that. A failure to do so costs the rollout only a warning. */
export async function keepSystem(
  runtime: Runtime,
  session: Session,
): Promise<{ snapshot?: string; warning?: string }> {
  const plan = session.plan as SandboxTaskPlan;
  if (!gradingNeedsSandbox(plan) || obstacleIn(plan)) return {};
  if (plan.secrets)
    return { warning: "No snapshot was kept, because it could hold the variables that the task was given." };
  const { sandbox, subject } = session;
  try {
    const source = { sandbox, task: plan.id, settings: {}, changedSince: sandbox.startedAt };
    return {
      snapshot: (await saveSnapshot(runtime, runtime.store.snapshots.keptBy(subject), source, {})).id,
    };
  } catch (error) {
    return { warning: `No snapshot was kept: ${messageOf(error)}` };
  }
}

/** Finds the work that a rollout of a regrade is to grade. It throws with the reason if there is none that can be. */
export async function workToRegrade(
  store: Store,
  { regradeOf = "" }: Rollout,
  plan: SandboxTaskPlan,
): Promise<Partial<Rollout> & { from: string }> {
  let source = await store.runs.rollout(regradeOf);
  // The work is always taken from the rollout whose agent did it.
  while (source.regradeOf) source = await store.runs.rollout(source.regradeOf);
  const attempt = source.attempt ? await store.attempts.find(source.attempt) : undefined;
  const {
    id: from,
    error,
    status,
    promptId,
    agent,
    stopped,
    usage,
    model,
    keptSnapshot,
    seconds = 0,
  } = source;
  if (attempt?.submission === undefined) {
    // Leaving this one out would raise the mean.
    if (error?.blame === "agent")
      throw new ProctorError(error.code as ErrorCode, error.message, { blame: "agent" });
    throw notRegraded(
      `its agent submitted nothing: ${error ? error.message.replace(/\.$/, "") : `the rollout is ${status}`}`,
    );
  }
  const obstacle = obstacleTo(plan, source, source.live);
  if (obstacle) throw notRegraded(obstacle);
  const isSamePrompt = !promptId || promptId === promptIdOf(plan);
  if (!isSamePrompt && plan.steps[0].row)
    throw notRegraded("its row now has another prompt or other files, so the answer is to another question");
  const startedAt = new Date(Date.parse(attempt.createdAt) - 1000 * seconds).toISOString();
  return {
    ...{ from, agent, stopped, usage, model, keptSnapshot },
    submitted: { files: attempt.submission, answer: attempt.answer, startedAt, endedAt: attempt.createdAt },
    warning: isSamePrompt ? undefined : "The task's prompt has changed since the agent worked on it.",
  };
}

/** Moves the times of the agent's edits up to now. What `workspace.setup` made in a newer image would look fresher. */
function asIfJustMade(changes: Tree, { startedAt, endedAt }: Submitted): Tree {
  const [since, shift] = [Date.parse(startedAt) / 1000 - 1, (Date.now() - Date.parse(endedAt)) / 1000];
  return changes.map((entry) =>
    entry.type === "file" && entry.modified !== undefined && entry.modified >= since
      ? { ...entry, modified: entry.modified + Math.floor(shift) }
      : entry,
  );
}

/** Grades the work that a rollout has in `submitted`. */
export async function gradeStoredWork(
  runtime: Runtime,
  built: BuiltTask | Question,
  { submitted, keptSnapshot }: Rollout,
  session: Parameters<typeof gradeFiles>[2],
): Promise<Outcome> {
  const { trees, snapshots } = runtime.store;
  const { plan } = built;
  const work = submitted as Submitted;
  const [stored, saved] = await Promise.all([
    trees.get(work.files),
    keptSnapshot && gradingNeedsSandbox(plan) ? snapshots.find<SavedSandbox>(keptSnapshot) : undefined,
  ]).catch((error) =>
    Promise.reject(codeOf(error) === "not_found" ? notRegraded("`proctor gc` has removed its files") : error),
  );
  const changes = plan.sandbox.worktree?.setup.length ? asIfJustMade(stored, work) : stored;
  const system = saved && { containers: savedContainersOf(runtime, saved) };
  const attempt = await gradeFiles(built, { changes, answer: work.answer, system }, session);
  if (saved && attempt.error?.code === "conflict")
    throw notRegraded("the task's image has changed since its snapshot was kept");
  return { ...outcomeOf(attempt), team: attempt.team, agentName: attempt.agent };
}
