import { failureOf } from "../errors.js";
import { collectArtifacts, filesOf } from "../grading/captures/artifacts.js";
import { type Graded, type GradingOptions, gradeSubmission } from "../grading/worktree-grader.js";
import { type Neighbours, type Submission, snapshot } from "../grading/submission.js";
import type { BuiltTask } from "../session/built-task.js";
import { mirrorLoopback } from "../sandbox/forward.js";
import { Snapshot } from "../sandbox/snapshot.js";
import { ungraded } from "../store/records.js";
import { MAIN } from "../task/service-settings.js";
import { outgrowsWorktree } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { withLinksContained } from "../tree/tree.js";
import type { Facilities } from "./runtime.js";
import { openScene, type Scene } from "../session/task-sandbox.js";
import { agentHostsOf } from "../session/services.js";
import { beginStep } from "../session/begin-step.js";
import type { Member } from "../session/team.js";

/** All that a grader can reach: the services and, if the task asks, what listens in the agent's container. */
function neighboursOf(built: BuiltTask, { sandbox, services }: Scene, signal?: AbortSignal): Neighbours {
  const { live } = built.task.config.grader;
  return {
    hosts: agentHostsOf(built),
    async admit(grader) {
      services?.admit(grader);
      if (live) await mirrorLoopback(sandbox, grader, signal);
    },
    failure: () => services?.failure ?? (live ? sandbox.failure : undefined),
  };
}

/**
 * What a scene holds now, as its task is graded. With `isFinal`, the agent's processes end first, unless the grader
 * wants them.
 */
async function submissionOf(
  facilities: Facilities,
  built: BuiltTask,
  scene: Scene,
  { step = 0, isFinal, signal }: { step?: number; isFinal?: boolean; signal?: AbortSignal },
): Promise<Submission> {
  const { config, harbor } = built.task;
  const { sandbox, services } = scene;
  if (!outgrowsWorktree(config)) return { changes: await snapshot(sandbox, signal) };
  if (services?.failure) throw services.failure;

  const verifier = harbor?.steps[step]?.verifier;
  const endAgent = async () => {
    if (isFinal && !config.grader.live) await sandbox.endProcesses();
  };
  const sandboxes = new Map([[MAIN, sandbox], ...(services?.sandboxes ?? [])]);
  const collected = verifier
    ? await collectArtifacts(verifier, sandboxes, endAgent, signal)
    : await endAgent();
  const changes = collected ? filesOf(collected) : await snapshot(sandbox, signal);
  const isWhole = config.workspace.snapshot === "system" && !verifier?.separate;
  return {
    changes,
    step,
    collected: collected ?? undefined,
    neighbours: neighboursOf(built, scene, signal),
    system: isWhole
      ? await Snapshot.take(facilities, sandbox, config.environment.storage, signal)
      : undefined,
  };
}

/** Grades a submission. Bare files, for a task that needs more, are first laid in a scene of their own. */
export async function gradeWork(
  facilities: Facilities,
  built: BuiltTask,
  submission: Submission,
  options: GradingOptions,
): Promise<Graded> {
  if (submission.neighbours || !outgrowsWorktree(built.task.config))
    return gradeSubmission(facilities, built, submission, options);
  const { signal } = options;
  try {
    const scene = await openScene(facilities, built, { ttl: 0, signal });
    await using sandbox = scene.sandbox;
    await beginStep(sandbox, built.task, 0, { signal });
    const { tree } = withLinksContained(submission.changes, sandbox.cwd);
    await sandbox.files.unpack(".", packTree(tree), { owner: sandbox.user, signal });
    const staged = await submissionOf(facilities, built, scene, { isFinal: true, signal });
    await using _snapshot = staged.system;
    return await gradeSubmission(facilities, built, { ...staged, answer: submission.answer }, options);
  } catch (error) {
    return { grade: ungraded(failureOf(error)), logs: [] };
  }
}

/** What an agent has at its workplace now. The caller disposes of its `system`. */
export function workOf(
  facilities: Facilities,
  workplace: Scene & { member: Member },
  options: { isFinal?: boolean; signal?: AbortSignal },
): Promise<Submission> {
  const { team, steps } = workplace.member;
  return submissionOf(facilities, team.built, workplace, { ...options, step: steps.length });
}
