import { ProctorError } from "../errors.js";
import { KiB } from "../limits.js";
import { limitsHit } from "../sandbox/command.js";
import { awaitHealth } from "../sandbox/daemon.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import type { Grade, SubScore } from "../store/records.js";
import { LOGS, workdirOf } from "../formats/harbor/parts.js";
import type { Task } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { findFile, subtree } from "../tree/tree.js";

/** Seconds for a step's setup.sh. */
export const SETUP_TIMEOUT = 900;

/** The task as an agent meets it in one step. */
export function taskAt(task: Task, index: number): Task {
  const step = task.harbor?.steps[index];
  if (!step?.name) return task;
  return {
    ...task,
    prompt: step.prompt,
    solution: task.solution && subtree(task.solution, step.name),
    config: { ...task.config, agents: { ...task.config.agents, timeout: step.agent.timeout } },
  };
}

/** Gives a Harbor task's sandbox the step's user, files and network. A fork has the files already. */
export async function beginStep(
  sandbox: Sandbox,
  { harbor, extras = [] }: Task,
  index: number,
  { isFork, signal }: { isFork?: boolean; signal?: AbortSignal },
): Promise<void> {
  const step = harbor?.steps[index];
  if (!harbor || !step) return;
  sandbox.user = step.agent.user ?? (sandbox.plan.image.user || "0");
  const files = step.name && !isFork ? subtree(extras, workdirOf(step)) : [];
  if (index > 0 && !isFork) await sandbox.files.asRoot(["renew", LOGS.agent], signal);
  if (files.length > 0) await sandbox.files.unpack(".", packTree(files), { user: ROOT, signal });
  // After the first step the agent's processes may be running, and they get no more network than it had.
  if (index > 0) sandbox.useNetwork(step.agent.network);
  if (findFile(files, "setup.sh")) {
    const ran = await sandbox.exec(["bash", `${sandbox.cwd}/setup.sh`], {
      timeout: SETUP_TIMEOUT,
      keep: 2 * KiB,
      signal,
    });
    if (ran.exitCode !== 0) {
      const how = ran.timedOut ? `did not finish in ${SETUP_TIMEOUT} s` : `ended with status ${ran.exitCode}`;
      const message = `${workdirOf(step)}/setup.sh ${how}.${limitsHit(ran)}\n${ran.stdout}${ran.stderr}`;
      throw new ProctorError("scenario_failed", message.trimEnd());
    }
  }
  if (step.health && !isFork) await awaitHealth(sandbox, step.health, `The step ${step.name}`, { signal });
  if (JSON.stringify(step.agent.network) !== JSON.stringify(harbor.network))
    sandbox.useNetwork(step.agent.network);
}

/**
 * A step's grade as one for the task so far. `earlier` has a score for each step before it. `metadata.nextStep`
 * names the step that follows, if one does.
 */
export function withEarlierSteps({ harbor }: Task, earlier: readonly SubScore[], grade: Grade): Grade {
  const [step, next] = harbor?.steps.slice(earlier.length) ?? [];
  if (!harbor || !step?.name) return grade;
  const isMean = harbor.strategy === "mean";
  const subscores = [
    ...earlier.map((each) => ({ ...each, weight: Number(isMean) })),
    { name: step.name, value: grade.score, weight: 1, metadata: grade.metadata },
  ];
  if (grade.score === null) return { ...grade, subscores, metadata: { step: step.name } };

  const rewards = new Map(
    Object.entries({ reward: grade.score, ...(grade.metadata?.rewards as Record<string, number>) }),
  );
  const goesOn = Object.entries(step.minRewards).every(
    ([key, least]) => (rewards.get(key) ?? -Infinity) >= least,
  );
  const total = subscores.reduce((sum, { value }) => sum + (value ?? 0), 0);
  return {
    ...grade,
    score: isMean ? total / subscores.length : grade.score,
    subscores,
    metadata: { ...grade.metadata, step: step.name, ...(goesOn && next && { nextStep: next.name }) },
  };
}
