import { capture } from "../grading/captures/index.js";
import type { CaptureOptions } from "../grading/captures/source.js";
import type { Neighbours, Submission } from "../grading/submission.js";
import { GUEST_PROGRAMS } from "../image/guest-volume.js";
import { NO_PRIVATE_FILES } from "../image/private-volume.js";
import { WRITABLE } from "../image/reusable-image.js";
import { variablesOf } from "../image/variables.js";
import { gradingNeedsSandbox, type PlanStep } from "../plan/task-plan.js";
import { DEFAULT_PATH, storageOf } from "../sandbox/backend.js";
import type { ContainerPlan } from "../sandbox/container.js";
import { startUp } from "../sandbox/daemon.js";
import { mirrorLoopback } from "../sandbox/forward.js";
import type { SandboxHost } from "../sandbox/pool.js";
import { usesProxy } from "../sandbox/proxy.js";
import { containerPlanOf, ROOT, Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { Snapshot } from "../sandbox/snapshot.js";
import { MAIN } from "../task/service-settings.js";
import { packTree } from "../tree/pack-tree.js";
import { beginStep } from "./begin-step.js";
import type { BuiltTask } from "./built-task.js";
import { chooseGrading } from "./choose-grading.js";
import { placeCopies } from "./place-copies.js";
import { type SavedContainers, Services, serviceHostsOf } from "./services.js";

/** The files of a task's containers at one moment, by service name. The agent's container is `main`. */
export interface TaskSnapshot extends AsyncDisposable {
  containers: SavedContainers;
}

export interface TaskSandboxOptions extends Pick<SandboxSpec, "id" | "ttl" | "signal"> {
  onConnection?(decision: object): void;
  /** For a fork: the files that it starts with. */
  from?: Pick<TaskSnapshot, "containers">;
}

/** Describes the agent's container, which has the task's image and nothing private. */
export function agentContainerOf({ agentImage: image, plan, graders, reuse }: BuiltTask): ContainerPlan {
  const { isSystem, resources, storage, network } = plan.sandbox;
  const reserved = new Set(
    isSystem ? graders.flatMap((grader) => ("grade" in grader && grader.mountPoints) || []) : [],
  );
  // The grader of a whole system may use this container's network.
  const later = plan.steps.flatMap((step) => [
    step.network,
    step.capture.kind === "system" && "network" in step.grader ? step.grader.network : undefined,
  ]);
  return containerPlanOf({
    ...{ image, isSystem, network },
    redirects: [network, plan.sandbox.startup?.network, ...later].some(usesProxy),
    resources: { ...resources, storage },
    role: "agent",
    mounts: [...reserved].map((path) => ({ volume: NO_PRIVATE_FILES, path })),
    writable: reuse ? WRITABLE.agent : undefined,
    task: plan.id,
  });
}

/** The host names that the agent and the grader know: the services, and more names for their own loopback. */
function hostsOf({ plan: { sandbox } }: BuiltTask): Record<string, string> {
  return {
    ...serviceHostsOf(sandbox),
    ...Object.fromEntries(sandbox.ownHostNames.map((name) => [name, "127.0.0.1"])),
  };
}

/** Starts the agent's container with its starting files, but runs nothing in it. */
export async function startAgentSandbox(
  built: BuiltTask,
  { from, ...options }: TaskSandboxOptions,
): Promise<Sandbox> {
  const { startup, network, worktree, seed, overlay, emptyFolders } = built.plan.sandbox;
  const { signal } = options;
  const given = { ...startup?.env, ...built.plan.sandbox.env };
  const path = given.PATH ?? variablesOf(built.agentImage).PATH ?? DEFAULT_PATH;
  const env = { ...given, PATH: `${path}:${GUEST_PROGRAMS}` };
  const spec = { ...agentContainerOf(built), network, hosts: hostsOf(built), env, ...options };
  const snapshot = from?.containers.get(MAIN);
  if (snapshot) return snapshot.start(spec);

  const sandbox = await Sandbox.start(built.host, spec);
  try {
    await Promise.all([
      ...emptyFolders.map((folder) => sandbox.files.asRoot(["renew", folder], signal)),
      worktree || sandbox.files.unpack(".", packTree(seed), { user: ROOT, signal }),
    ]);
    if (overlay?.length) await sandbox.files.unpack(".", packTree(overlay), { owner: sandbox.user, signal });
    await placeCopies(sandbox, MAIN, built.plan.sandbox, signal);
    return sandbox;
  } catch (error) {
    await sandbox.close();
    throw error;
  }
}

/** The containers of one session: the agent's sandbox, and the task's services, which end with it. */
export class TaskSandbox {
  private constructor(
    private readonly built: BuiltTask,
    readonly sandbox: Sandbox,
    readonly services: Services | undefined,
  ) {}

  /** Starts the containers at a step, and resolves once every health check has passed. */
  static async start(built: BuiltTask, stepIndex: number, options: TaskSandboxOptions): Promise<TaskSandbox> {
    const { startup, services: planned } = built.plan.sandbox;
    const { signal, onConnection, from } = options;
    const starting = startAgentSandbox(built, options);
    const serving =
      Object.keys(planned).length > 0
        ? Services.start(built, { signal, onConnection, from: from?.containers })
        : undefined;
    try {
      const [sandbox, services] = await Promise.all([starting, serving]);
      services?.belongTo(sandbox);
      if (startup) {
        sandbox.useNetwork(startup.network);
        await startUp(sandbox, startup, "The environment", signal);
      }
      await beginStep(sandbox, built.plan, stepIndex, { isFork: from !== undefined, signal });
      return new TaskSandbox(built, sandbox, services);
    } catch (error) {
      await Promise.allSettled([starting, serving].map((each) => each?.then((started) => started.close())));
      throw error;
    }
  }

  beginStep(index: number, signal?: AbortSignal): Promise<void> {
    return beginStep(this.sandbox, this.built.plan, index, { signal });
  }

  /** Takes the agent's work as it is now. */
  async capture(
    step: PlanStep,
    { isFinal = false, isLastUse, isForAgent, signal }: CaptureOptions,
  ): Promise<Submission> {
    const { built, sandbox, services } = this;
    if (services?.failure) throw services.failure;
    // For a plain worktree the rollout has ended the processes already, which saves a round trip here.
    const needsSandbox = gradingNeedsSandbox(built.plan);
    const isLastStep = step === built.plan.steps.at(-1);
    const isSystem = step.capture.kind === "system";
    const isBusy = (step.liveIfRunning || (isSystem && !isFinal)) && (await sandbox.hasProcesses());
    const live = Boolean(step.live || (step.liveIfRunning && isBusy));
    const { grading, isGradedRunning } = isSystem
      ? chooseGrading(built, step, {
          ...{ live, isFinal, isLastStep },
          mayUseSandbox: !isForAgent && (live || isFinal || !isBusy),
        })
      : { grading: undefined, isGradedRunning: false };
    // The backend measures only now and then, and a score must not depend on whether it has done so yet.
    // A snapshot of the system has that check in it.
    if (!isSystem || isGradedRunning) await sandbox.running.checkStorage();
    const captured = await capture(step.capture, {
      host: built.host,
      sandbox,
      services: services?.sandboxes ?? new Map(),
      storage: built.plan.sandbox.storage,
      isLastUse: isLastUse && !live,
      isGradedRunning,
      async endAgent() {
        if (isFinal && needsSandbox && !live) await sandbox.endProcesses();
      },
      signal,
    });
    if (!needsSandbox) return captured;
    const running = isGradedRunning
      ? { sandbox, lasts: !isFinal, hasNextStep: !isFinal && !isLastStep }
      : undefined;
    return { ...captured, grading, running, neighbours: this.#neighbours(live, isGradedRunning, signal) };
  }

  #neighbours(live: boolean, isGradedRunning: boolean, signal?: AbortSignal): Neighbours {
    const { built, sandbox, services } = this;
    return {
      hosts: hostsOf(built),
      live,
      async admit(grader) {
        services?.admit(grader);
        if (live) await mirrorLoopback(sandbox, grader, signal);
      },
      failure: () => services?.failure ?? (live || isGradedRunning ? sandbox.failure : undefined),
    };
  }

  snapshot(signal?: AbortSignal): Promise<TaskSnapshot> {
    return snapshotContainers(this.built.host, this.sandbox, signal);
  }
}

/** Saves the files of a sandbox and of its services. Any number of forks can start from the result. */
export async function snapshotContainers(
  host: SandboxHost,
  sandbox: Sandbox,
  signal?: AbortSignal,
): Promise<TaskSnapshot> {
  const containers = new Map<string, Snapshot>();
  const release = async () => {
    await Promise.all([...containers.values()].map((snapshot) => snapshot[Symbol.asyncDispose]()));
  };
  try {
    for (const [name, each] of [[MAIN, sandbox] as const, ...sandbox.services])
      containers.set(name, await Snapshot.take(host, each, storageOf(each.plan.resources), { signal }));
  } catch (error) {
    await release();
    throw error;
  }
  return { containers, [Symbol.asyncDispose]: release };
}
