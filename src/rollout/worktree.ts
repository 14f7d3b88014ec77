import { ProctorError } from "../errors.js";
import type { Builder } from "../image/build-image.js";
import type { BuiltTask } from "../session/built-task.js";
import { GRADER_LAYER, variablesOf } from "../image/grader-image.js";
import { GUEST_PROGRAMS } from "../image/guest-volume.js";
import { NO_PRIVATE_FILES, PRIVATE_MOUNT } from "../image/private-volume.js";
import { WRITABLE } from "../image/reusable-image.js";
import type { ExecResult } from "../sandbox/command.js";
import type { ContainerPlan } from "../sandbox/container.js";
import type { Pool } from "../sandbox/pool.js";
import { containerPlanOf, Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import type { Snapshot } from "../sandbox/snapshot.js";
import { WORKSPACE } from "../task/task.js";
import { packTree } from "../tree/pack-tree.js";
import { type Tree, withLinksContained } from "../tree/tree.js";
import { agentHostsOf } from "../session/services.js";

/** The engine's, for an image that sets none. */
const DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

export type Stay = Pick<SandboxSpec, "id" | "ttl" | "signal" | "onConnection"> & {
  /** For a fork: the files that it starts with. */
  from?: Snapshot;
};

export function worktreePlan({ agentImage: image, task, reuse }: BuiltTask): ContainerPlan {
  const { environment } = task.config;
  const writable = reuse ? WRITABLE.agent : undefined;
  const isSystem = task.config.workspace.snapshot === "system";
  const reserved = isSystem ? [PRIVATE_MOUNT, ...(task.harbor ? [] : [GRADER_LAYER])] : [];
  return containerPlanOf({
    image,
    isSystem,
    mounts: reserved.map((path) => ({ volume: NO_PRIVATE_FILES, path })),
    role: "agent",
    resources: environment,
    network: environment.network,
    writable,
    task: task.id,
  });
}

/** Starts an agent's sandbox: the task's image with its checkout of the seed, and nothing private. */
export function startWorktree(
  builder: Builder & { pool?: Pool },
  built: BuiltTask,
  { from, ...stay }: Stay,
): Promise<Sandbox> {
  const own = built.task.harbor?.env;
  const path = own?.PATH ?? variablesOf(built.agentImage).PATH ?? DEFAULT_PATH;
  const env = { ...own, PATH: `${path}:${GUEST_PROGRAMS}` };
  const spec = {
    ...worktreePlan(built),
    network: built.task.config.environment.network,
    hosts: agentHostsOf(built),
    env,
    ...stay,
  };
  return from ? from.start(spec) : Sandbox.start(builder, spec);
}

// Git runs inside the agent's sandbox and as its user. The control plane never opens an agent's repository.
function runGit(sandbox: Sandbox, script: string, message = ""): Promise<ExecResult> {
  return sandbox.exec(script, { cwd: WORKSPACE, env: { MESSAGE: message }, timeout: 120, keep: 4096 });
}

const COMMIT =
  'git add --all && git commit --quiet --allow-empty --no-verify --message "$MESSAGE" && git rev-parse HEAD';

/** Gives the commit, or nothing where git fails: what is graded is the files, and not the history. */
export async function commitWorktree(sandbox: Sandbox, message: string): Promise<string | undefined> {
  return /^[0-9a-f]{40,64}$/m.exec((await runGit(sandbox, COMMIT, message)).stdout)?.[0];
}

/** Makes the worktree the seed with `changes`. What it held is committed first, so nothing is lost. */
export async function replaceWorktree(sandbox: Sandbox, changes: Tree, message: string): Promise<void> {
  const toSeed = 'git read-tree --reset -u "$(git rev-list --max-parents=0 HEAD | tail -n 1)"';
  const { exitCode, stderr } = await runGit(sandbox, `${COMMIT} && ${toSeed}`, `Before: ${message}`);
  if (exitCode !== 0)
    throw new ProctorError("conflict", `The worktree is unchanged, as git failed: ${stderr.trim()}`);
  await sandbox.files.unpack(WORKSPACE, packTree(withLinksContained(changes, WORKSPACE).tree));
  await commitWorktree(sandbox, message);
}
