import { failureOf } from "../errors.js";
import type { Submission } from "../grading/submission.js";
import { masked, type Secrets } from "../mask-secrets.js";
import { newId } from "../new-id.js";
import { type Attempt, type Grade, ungraded } from "../store/records.js";
import { beats } from "../task/task.js";
import { contentOf, fileOf, type Tree } from "../tree/tree.js";
import { gradeWork } from "../rollout/collect.js";
import type { Facilities } from "../rollout/runtime.js";
import { withEarlierSteps } from "./begin-step.js";
import { checkUngraded, type Member } from "./team.js";

export interface AttemptRequest extends Pick<Attempt, "message" | "commit" | "tune"> {
  /** If it throws, the attempt has no score and says why. */
  collect(): Promise<Submission>;
  signal?: AbortSignal;
}

function statusOf({ score, error }: Grade, { best, team }: Member): Attempt["status"] {
  if (score === null) return error?.code === "grader_timeout" ? "timeout" : "crashed";
  if (best === undefined || beats(team.built.task.config.grader.direction, score, best)) return "improved";
  return score === best ? "baseline" : "regressed";
}

/** Latin-1 has a letter for each byte, so files that are not text come through whole. */
async function maskedTree(tree: Tree, secrets: Secrets | undefined): Promise<Tree> {
  if (!secrets) return tree;
  const pairs = Object.entries(secrets).map(([name, value]) => [name, Buffer.from(value).toString("latin1")]);
  const mask = (bytes: Buffer) =>
    Buffer.from(masked(bytes.toString("latin1"), Object.fromEntries(pairs)), "latin1");
  return Promise.all(
    tree.map(async (entry) =>
      entry.type === "file" ? fileOf(entry.path, mask(await contentOf(entry)), entry.mode) : entry,
    ),
  );
}

/** Collects a submission, grades it, and stores both. The submission is stored before it is graded. */
export async function makeAttempt(
  facilities: Facilities,
  member: Member,
  request: AttemptRequest,
): Promise<Attempt> {
  const { store } = facilities;
  const { team, subject, name: agent } = member;
  const { task } = team.built;
  const { message, commit, signal } = request;
  const tune = member.scenario ? undefined : request.tune;
  const earlier = member.steps;
  checkUngraded(member);
  const createdAt = new Date().toISOString();

  const save = async (tree: Tree) => store.trees.save(await maskedTree(tree, task.secrets));
  const graded = async (work: Submission) => {
    const { changes, answer } = work;
    await using _snapshot = work.system;
    const submission = await save(changes);
    store.trace.add(subject, "submission.taken", { submission, changes: changes.length });
    // Kept so that the attempt can be shown as a diff when the task's folder is long gone.
    const changed = new Set(changes.map(({ path }) => path));
    const originals = await store.trees.save(task.seed.filter(({ path }) => changed.has(path)));
    const attempt = { budget_class: tune ? "tune" : "real", agent_id: agent, commit_hash: commit };
    const onConnection = (decision: object) =>
      store.trace.add(subject, "network.connection", { grader: true, ...decision });
    member.graderHold?.[Symbol.dispose]();
    // A scenario grades in the process that the agent's tools ran in.
    const { grade, logs } = member.scenario
      ? { grade: { ...(await member.scenario.grade(answer, signal)), isolation: "none" as const }, logs: [] }
      : await gradeWork(facilities, team.built, work, {
          attempt,
          inspect: member.inspect,
          onConnection,
          signal,
        });
    return {
      ...withEarlierSteps(task, earlier, grade),
      submission,
      originals,
      answer,
      logs: logs.length > 0 ? await save(logs) : undefined,
    };
  };
  const outcome = await request.collect().then(graded, (error) => ungraded(failureOf(error)));
  const result = masked(outcome, task.secrets);

  const attempt: Attempt = {
    ...{ id: newId("attempt"), task: task.name, taskId: task.id, direction: task.config.grader.direction },
    ...{ run: team.run, team: team.id, agent, subject, commit, tune, createdAt },
    message: masked(message, task.secrets),
    // A tuning score may be on another scale, so it is compared with nothing.
    status: statusOf(result, tune ? { ...member, best: result.score ?? undefined } : member),
    ...result,
  };
  if (!tune) member.last = attempt;
  if (attempt.status === "improved") member.best = attempt.score ?? undefined;
  await store.attempts.add(attempt);
  store.trace.add(subject, "attempt.graded", {
    attempt: attempt.id,
    score: attempt.score,
    error: attempt.error,
  });
  return attempt;
}
