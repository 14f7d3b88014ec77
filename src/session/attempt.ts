import { failureOf } from "../errors.js";
import type { GradingOptions, StepGrader } from "../grading/grader.js";
import type { Submission } from "../grading/submission.js";
import { masked, type Secrets } from "../mask-secrets.js";
import { newId } from "../new-id.js";
import type { PlanStep, TaskPlan } from "../plan/task-plan.js";
import { type Attempt, type Grade, type SubScore, ungraded } from "../store/records.js";
import type { Store } from "../store/store.js";
import { beats, type Direction } from "../task/task.js";
import { contentOf, fileOf, type Tree } from "../tree/tree.js";
import { gradeStep } from "./grade-step.js";
import { combineSteps } from "./step-scores.js";

export interface AttemptRequest extends Pick<Attempt, "message" | "commit" | "tune"> {
  /** Produces the submission. If it throws, the attempt has no score and says why. */
  collect(): Promise<Submission>;
  /** Called once the submission is stored, before it is graded. */
  onStored?(stored: Pick<Attempt, "submission" | "answer">, submission: Submission): Promise<void>;
  signal?: AbortSignal;
}

/** The state of a session that an attempt depends on. */
export interface AttemptContext extends Pick<GradingOptions, "inspect"> {
  plan: TaskPlan;
  stepIndex: number;
  earlierSteps: readonly SubScore[];
  grader: StepGrader;
  /** The agent's best score so far. It is read after the grading, because gradings may overlap. */
  best(): number | undefined;
  who: Pick<Attempt, "run" | "team" | "agent" | "subject">;
  store?: Store;
  /** Called just before the grader starts. */
  onGrading(): void;
}

function statusOf(
  { score, error }: Grade,
  best: number | undefined,
  direction: Direction,
): Attempt["status"] {
  if (score === null) return error?.code === "grader_timeout" ? "timeout" : "crashed";
  if (best === undefined || beats(direction, score, best)) return "improved";
  return score === best ? "baseline" : "regressed";
}

/** Masks secrets in files. Latin-1 has a character for each byte, so binary files are otherwise unchanged. */
async function maskedTree(tree: Tree, secrets: Secrets | undefined): Promise<Tree> {
  if (!secrets) return tree;
  const pairs = Object.entries(secrets).map(([name, value]) => [name, Buffer.from(value).toString("latin1")]);
  const mask = (bytes: Buffer) =>
    Buffer.from(masked(bytes.toString("latin1"), Object.fromEntries(pairs)), "latin1");
  return Promise.all(
    tree.map(async (entry) =>
      entry.type === "file"
        ? { ...entry, ...fileOf(entry.path, mask(await contentOf(entry)), entry.mode) }
        : entry,
    ),
  );
}

async function storeFiles({ plan, store, who }: AttemptContext, changes: Tree): Promise<Partial<Attempt>> {
  if (!store) return {};
  const submission = await store.trees.save(await maskedTree(changes, plan.secrets));
  store.trace.add(who.subject, "submission.taken", { submission, changes: changes.length });
  // The original files are kept so that the attempt can be shown as a diff after the task's folder is gone.
  const changed = new Set(changes.map(({ path }) => path));
  const originals = await store.trees.save(plan.sandbox?.seed.filter(({ path }) => changed.has(path)) ?? []);
  return { submission, originals };
}

/** Collects a submission, stores its files, and grades it. The caller stores the attempt that it returns. */
export async function makeAttempt(
  context: AttemptContext,
  { collect, message, commit, tune, onStored, signal }: AttemptRequest,
): Promise<{ attempt: Attempt; unlocksNext: boolean }> {
  const { plan, stepIndex, store, who, inspect } = context;
  const createdAt = new Date().toISOString();
  const graded = async (submission: Submission) => {
    await using _snapshot = submission.system;
    const files = await storeFiles(context, submission.changes);
    await onStored?.({ submission: files.submission, answer: submission.answer }, submission);
    context.onGrading();
    const grade = () =>
      gradeStep(plan.steps[stepIndex] as PlanStep, context.grader, submission, {
        attempt: { agent: who.agent, commit, tune },
        onConnection: (decision) =>
          store?.trace.add(who.subject, "network.connection", { grader: true, ...decision }),
        inspect,
        signal,
      });
    const first = await grade();
    // A whole system is not stored, so it is graded again while it is still there.
    const isLost =
      first.grade.error?.code === "sandbox_lost" && !submission.neighbours?.failure() && !signal?.aborted;
    const step = isLost && submission.neighbours ? await grade() : first;
    const logs =
      step.logs.length > 0 ? await store?.trees.save(await maskedTree(step.logs, plan.secrets)) : undefined;
    const { grade: combined, unlocksNext } = combineSteps(plan, stepIndex, context.earlierSteps, step.grade);
    return { outcome: { ...combined, ...files, answer: submission.answer, logs }, unlocksNext };
  };
  const failed = (error: unknown) => ({ outcome: ungraded(failureOf(error)), unlocksNext: false });
  const { outcome, unlocksNext } = await collect().then(graded, failed);

  const result = masked(outcome, plan.secrets);
  const attempt: Attempt = {
    ...{ id: newId("attempt"), task: plan.name, taskId: plan.id, direction: plan.direction },
    ...{ ...who, commit, tune, createdAt },
    message: masked(message, plan.secrets),
    // A tuning score may be on another scale, so it is compared only with itself.
    status: statusOf(result, tune ? (result.score ?? undefined) : context.best(), plan.direction),
    ...result,
  };
  return { attempt, unlocksNext };
}
