import { resolve } from "node:path";
import { z } from "zod";
import { type Audit, type AuditOptions, auditTask } from "./audit/audit.js";
import { roomForSandboxes } from "./dispatch/admission.js";
import { type Collected, collectGarbage, type GcOptions } from "./dispatch/collect-garbage.js";
import { Dispatcher, type ResumeOptions, type RunResult } from "./dispatch/dispatcher.js";
import type { RunOptions } from "./dispatch/plan.js";
import { type Validation, validateTask } from "./dispatch/validate.js";
import { findEngine } from "./engine/discovery.js";
import type { Engine } from "./engine/engine.js";
import { type Host, thisHost } from "./engine/host.js";
import type { Log } from "./engine/host-program.js";
import type { Instance } from "./environment/instance.js";
import { ProctorError } from "./errors.js";
import { folderChanges, snapshot } from "./grading/submission.js";
import { resolveImage } from "./image/base-image.js";
import { buildTask } from "./image/built-task.js";
import { LIMITS } from "./limits.js";
import { newId } from "./new-id.js";
import { makeAttempt } from "./rollout/attempt.js";
import { TaskSandboxes } from "./rollout/task-sandboxes.js";
import { Team } from "./rollout/team.js";
import type { Workplace } from "./rollout/workplace.js";
import { Pool } from "./sandbox/pool.js";
import { Sandbox } from "./sandbox/sandbox.js";
import { dataFolder } from "./store/database.js";
import type { Attempt } from "./store/records.js";
import { Store } from "./store/store.js";
import { type Trajectory, trajectoryOf } from "./store/trajectory.js";
import { defaultEnvironment } from "./task/config.js";
import { parseInput } from "./task/explain-issue.js";
import { ImageName, Seconds } from "./task/fields.js";
import { Network } from "./task/network.js";
import type { Task } from "./task/task.js";
import type { ShellOptions } from "./tools/shell.js";

export interface ProctorOptions {
  /** The store's folder. The default is `PROCTOR_DATA`, or else `.proctor` in the working folder. */
  data?: string;
  /** Receives build output and notices, a line at a time. */
  log?: Log;
  /** @internal */
  host?: Host;
}

export const SandboxSettings = z.object({
  image: ImageName.optional(),
  network: Network.optional().describe("For an image. A task has its own."),
  reuse: z.boolean().optional().describe("In place of the task's environment.reuse."),
  ttl: Seconds.min(1).default(3600).describe("Seconds until the sandbox is removed."),
});

export type SandboxOptions = ({ task: Task; reuse?: boolean } | { image: string; network?: Network }) & {
  ttl?: number;
  signal?: AbortSignal;
};

export const GradeSettings = z.object({
  answer: z
    .string()
    .max(LIMITS.answer)
    .optional()
    .describe("The grader finds it in the file $PROCTOR_ANSWER."),
  message: z.string().max(10_000).optional().describe("Kept with the attempt."),
});

export type GradeOptions = z.input<typeof GradeSettings> & { signal?: AbortSignal };

/** A task's sandbox is a whole workplace, whose agent is a team of one. */
type LiveSandbox = Partial<Workplace> & Pick<Workplace, "sandbox">;

/**
 * The control plane: an engine and a store. The command line and the HTTP API are doors onto it.
 *
 * @example
 * await using proctor = await Proctor.open();
 * const { summary } = await proctor.run({ tasks: [await loadTask("my-task")], agent: "oracle" });
 */
export class Proctor implements AsyncDisposable {
  /** Starts, cancels and reports on runs without waiting for them, and supplies input. */
  readonly runs: Dispatcher;
  /** @internal */
  readonly pool: Pool;
  readonly #taskSandboxes: TaskSandboxes;
  readonly #sandboxes = new Map<string, LiveSandbox>();
  #starting = 0;

  private constructor(
    readonly engine: Engine,
    readonly store: Store,
    readonly log: Log,
  ) {
    this.pool = new Pool(this);
    this.runs = new Dispatcher(this);
    this.#taskSandboxes = new TaskSandboxes(this);
  }

  /** Finds the engine, opens the store, and removes what dead Proctor processes left. */
  static async open({
    host = thisHost(),
    data = dataFolder(host),
    log = () => {},
  }: ProctorOptions = {}): Promise<Proctor> {
    const engine = await findEngine(host, log);
    await engine.sweep();
    return new Proctor(engine, await Store.open(resolve(data)), log);
  }

  /** Plays rollouts of some tasks. A rollout's failure is in its result; only a bad request throws. */
  async run(options: RunOptions): Promise<RunResult> {
    return this.runs.result(await this.runs.submit(options));
  }

  /** Finishes a run that was interrupted or cancelled. No rollout that has a result is played again. */
  async resume(id: string, options?: ResumeOptions): Promise<RunResult> {
    await this.runs.resume(id, options);
    return this.runs.result(id);
  }

  /** What a rollout's agent did, in one format for every kind of agent. */
  async trajectory(rollout: string): Promise<Trajectory> {
    return trajectoryOf(await this.store.trace.of((await this.store.runs.rollout(rollout)).id));
  }

  /** Removes images, volumes and submissions that have not been used for a while. */
  gc(options: GcOptions = {}): Promise<Collected> {
    return collectGarbage(this, options);
  }

  /** Builds a task, and grades its seed and its solution. */
  validate(task: Task, { signal }: { signal?: AbortSignal } = {}): Promise<Validation> {
    return validateTask(this, task, signal);
  }

  /** Tries a catalogue of cheats on a task, and checks that its solution beats its seed and that its score repeats. */
  audit(task: Task, options: AuditOptions = {}): Promise<Audit> {
    return auditTask(this, task, options);
  }

  /** Grades a folder on this machine as if it were the agent's worktree. */
  async gradeFolder(task: Task, folder: string, options: GradeOptions = {}): Promise<Attempt> {
    const { answer, message } = parseInput(GradeSettings, options);
    const changes = await folderChanges(task, resolve(folder));
    const member = new Team(await buildTask(this, task)).join(newId("folder"));
    return makeAttempt(this, member, {
      collect: async () => ({ changes, answer }),
      message,
      signal: options.signal,
    });
  }

  /** Starts a sandbox for the caller to work in: a task's worktree, or any image. */
  async startSandbox(options: SandboxOptions): Promise<Sandbox> {
    const { ttl } = parseInput(SandboxSettings, options);
    return (await this.admit(() => this.#start(options, ttl))).sandbox;
  }

  /** @internal Starts a container for a caller if there is room, and ends it when the control plane closes. */
  async admit<Started extends LiveSandbox>(start: () => Promise<Started>): Promise<Started> {
    const most = Math.min(LIMITS.liveSandboxes, roomForSandboxes(this.engine.info));
    if (this.#sandboxes.size + this.#starting >= most) {
      throw new ProctorError("at_capacity", `${most} sandboxes are live. Close one first.`);
    }
    this.#starting++;
    try {
      const started = await start();
      const { sandbox } = started;
      this.#sandboxes.set(sandbox.id, started);
      void sandbox.ended.then(() => this.#sandboxes.delete(sandbox.id));
      return started;
    } finally {
      this.#starting--;
    }
  }

  async #start(options: SandboxOptions, ttl: number): Promise<LiveSandbox> {
    const { signal } = options;
    const id = newId("sandbox");
    const { network, reuse } = parseInput(SandboxSettings, options);
    if ("task" in options) return this.#taskSandboxes.open(options.task, reuse, { id, ttl, signal });
    if (reuse) throw new ProctorError("bad_request", "Only a task's containers can be reused.");
    const image = await resolveImage(this, options.image);
    const onConnection = (decision: object) => this.store.trace.add(id, "network.connection", decision);
    const sandbox = await Sandbox.start(this, {
      id,
      image,
      role: "agent",
      resources: defaultEnvironment(),
      network,
      onConnection,
      ttl,
      signal,
    });
    this.store.trace.add(id, "sandbox.started", { image: image.name, ttl });
    return { sandbox };
  }

  /** A live sandbox that `startSandbox` gave, with its task and prompt if it has them. */
  findSandbox(id: string): { sandbox: Sandbox; task?: Task; prompt?: string } {
    const { sandbox, member, prompt } = this.#live(id);
    return { sandbox, task: member?.team.built.task, prompt };
  }

  /** A sandbox's tools for an agent: `bash`, the file tools, `submit`, and those of its task's servers. */
  async toolsOf(sandbox: Sandbox, options: ShellOptions = {}): Promise<Instance> {
    return (await import("./rollout/agent-tools.js")).agentTools(this, this.#live(sandbox.id), options);
  }

  /** Grades a sandbox's worktree as it is now, in another container. The sandbox lives on. */
  async gradeSandbox(sandbox: Sandbox, options: GradeOptions = {}): Promise<Attempt> {
    const { answer, message } = parseInput(GradeSettings, options);
    const { member } = this.#live(sandbox.id);
    if (!member)
      throw new ProctorError("bad_request", "This sandbox was started from an image, so it has no grader.");
    this.#taskSandboxes.noteGrading(member.team.built);
    const { signal } = options;
    const collect = async () => ({ changes: await snapshot(sandbox, signal), answer });
    return makeAttempt(this, member, { collect, message, signal });
  }

  #live(id: string): LiveSandbox {
    const live = this.#sandboxes.get(id);
    if (!live)
      throw new ProctorError(
        "not_found",
        `There is no sandbox ${id}. It may have been closed, or have expired.`,
      );
    return live;
  }

  /** Removes its containers, leaves its runs to be resumed, and closes the store. */
  async close(): Promise<void> {
    await Promise.all([
      this.pool.close(),
      this.runs.close(),
      ...[...this.#sandboxes.values()].map(({ sandbox }) => sandbox.close()),
    ]);
    await this.store.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
