import { resolve } from "node:path";
import {
  type Audit,
  type AuditAllOptions,
  type AuditOptions,
  auditTask,
  auditTasks,
  type TaskAudit,
} from "./audit/audit.js";
import { type BuildContext, type BuildOptions, buildContext, readContext } from "./dispatch/build-context.js";
import { type Collected, collectGarbage, type GcOptions } from "./dispatch/collect-garbage.js";
import type { BuiltCompose, ComposeOptions } from "./dispatch/compose-options.js";
import { Dispatcher, type RunResult } from "./dispatch/dispatcher.js";
import { type GradeWorkOptions, WorkGrader } from "./dispatch/grade-work.js";
import {
  type ForkOptions,
  type FoundSandbox,
  type GradeOptions,
  GradeSettings,
  LiveSandboxes,
  type SandboxOptions,
} from "./dispatch/live-sandboxes.js";
import { LocalQueue } from "./dispatch/local-queue.js";
import { type SavedSandbox, type SnapshotOptions, unpinImages } from "./dispatch/named-snapshots.js";
import type { ResumeOptions } from "./dispatch/queue.js";
import type { RegradeOptions } from "./dispatch/regrade.js";
import type { RunOptions } from "./dispatch/run-spec.js";
import type { SandboxChanges } from "./dispatch/sandbox-settings.js";
import { type Validation, validateTask } from "./dispatch/validate.js";
import { findEngine } from "./engine/discovery.js";
import type { Engine } from "./engine/engine.js";
import { type Host, thisHost } from "./engine/host.js";
import type { Log } from "./engine/host-program.js";
import type { ShellOptions } from "./environment/sandbox-tools/shell.js";
import { ProctorError } from "./errors.js";
import { parseInput } from "./explain-issue.js";
import type { FleetQueue } from "./fleet/fleet-queue.js";
import { buildCompose } from "./formats/compose.js";
import { compileTask } from "./formats/index.js";
import { folderChanges } from "./grading/folder-changes.js";
import { newId } from "./new-id.js";
import { backendSetting, closeBackend } from "./sandbox/backends/index.js";
import { Pool } from "./sandbox/pool.js";
import type { Sandbox } from "./sandbox/sandbox.js";
import { buildTask } from "./session/built-task.js";
import { gradeFiles } from "./session/grade-files.js";
import { dataFolder } from "./store/database.js";
import type { Attempt } from "./store/records.js";
import type { SnapshotInfo } from "./store/snapshots.js";
import { Store } from "./store/store.js";
import { type Trajectory, trajectoryOf } from "./store/trajectory.js";
import { chooseRow } from "./task/rows/choose-row.js";
import type { Task } from "./task/task.js";
import type { Instance } from "./tools/instance.js";

export interface ProctorOptions {
  /** The store's folder. The default is `PROCTOR_DATA`, or else `.proctor` in the working folder. */
  data?: string;
  /** A Postgres URL, to be the store and the queue of a fleet. The default is `PROCTOR_DATABASE_URL`; "" is none. */
  databaseUrl?: string;
  /** With false no engine is looked for. It can then read the store and give runs to a fleet, and start no container. */
  engine?: boolean;
  /** Seconds that a query waits for a Postgres that has gone away; 60 unless given. */
  patience?: number;
  /** Receives build output and notices, a line at a time. */
  log?: Log;
  /** @internal */
  host?: Host;
}

/**
 * The control plane: an engine and a store. The command line and the HTTP API are thin layers over it.
 *
 * @example
 * await using proctor = await Proctor.open();
 * const { summary } = await proctor.run({ tasks: [await loadTask("my-task")], agent: "oracle" });
 */
export class Proctor implements AsyncDisposable {
  /** Starts, cancels and reports on runs without waiting for them, and supplies input. */
  readonly runs: Dispatcher;
  /** @internal */
  readonly compile = compileTask;
  /** @internal */
  readonly pool: Pool;
  /** @internal */
  readonly sandboxes: LiveSandboxes;

  /** @internal */
  readonly host: Host;
  /** @internal */
  readonly fleet: FleetQueue | undefined;
  readonly #engine: Engine | undefined;
  readonly #work = new WorkGrader(this);

  private constructor(
    host: Host,
    engine: Engine | undefined,
    readonly store: Store,
    readonly log: Log,
    fleet?: FleetQueue,
  ) {
    [this.host, this.#engine, this.fleet] = [host, engine, fleet];
    this.pool = new Pool(this);
    this.runs = new Dispatcher(store, fleet ?? new LocalQueue(this), compileTask);
    this.sandboxes = new LiveSandboxes(this);
  }

  /** Finds the engine, opens the store, and removes what dead Proctor processes left. */
  static async open({
    host = thisHost(),
    data = dataFolder(host),
    databaseUrl = host.env.PROCTOR_DATABASE_URL,
    engine: needsEngine = true,
    patience,
    log = () => {},
  }: ProctorOptions = {}): Promise<Proctor> {
    if (needsEngine) backendSetting(host);
    const engine = needsEngine ? await findEngine(host, log) : undefined;
    await engine?.sweep();
    const store = await Store.open(resolve(data), { databaseUrl, patience, log });
    try {
      const fleet =
        store.postgres && (await (await import("./fleet/fleet-queue.js")).FleetQueue.open(store, log));
      return new Proctor(host, engine, store, log, fleet);
    } catch (error) {
      await store.close();
      throw error;
    }
  }

  get hasEngine(): boolean {
    return this.#engine !== undefined;
  }

  get engine(): Engine {
    if (this.#engine) return this.#engine;
    throw new ProctorError(
      "no_engine",
      "This process was started without an engine, so it runs no container.",
    );
  }

  /** Plays rollouts of some tasks. A rollout's failure is in its result; only a bad request throws. */
  async run(options: RunOptions): Promise<RunResult> {
    return this.runs.result(await this.runs.submit(options));
  }

  /** Finishes a run that was interrupted or cancelled. No rollout that has a result is played again, unless `retryFailed` is set. */
  async resume(id: string, options?: ResumeOptions): Promise<RunResult> {
    await this.runs.resume(id, options);
    return this.runs.result(id);
  }

  /** Grades a run's stored submissions again as a new run, with the given tasks. It calls no agent. */
  async regrade(run: string, options?: RegradeOptions): Promise<RunResult> {
    return this.runs.result(await this.runs.regrade(run, options));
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

  /** Audits each task of a dataset. A task that cannot be audited has an `error` in its result; only bad options throw. */
  auditAll(tasks: readonly Task[], options: AuditAllOptions = {}): Promise<TaskAudit[]> {
    return auditTasks(this, tasks, options);
  }

  /** Grades an answer or files in one call, with no sandbox for the caller to manage. */
  grade(task: Task, work?: GradeWorkOptions): Promise<Attempt> {
    return this.#work.grade(task, work);
  }

  /** Grades a folder on this machine as if it were the agent's worktree. */
  async gradeFolder(task: Task, folder: string, options: GradeOptions = {}): Promise<Attempt> {
    const { answer, message } = parseInput(GradeSettings, options);
    const plan = compileTask(await chooseRow(task, undefined));
    const changes = await folderChanges(plan.sandbox.seed, resolve(folder));
    const session = { subject: newId("folder"), store: this.store, signal: options.signal };
    return gradeFiles(await buildTask(this, plan), { changes, answer, message }, session);
  }

  /** Builds the Dockerfile of a folder or of a tar, unless an image of the same content exists. */
  async buildImage(
    context: BuildContext,
    { onLog = this.log, ...options }: BuildOptions = {},
  ): Promise<{ image: string }> {
    return {
      image: (await buildContext({ engine: this.engine, log: onLog }, await readContext(context), options))
        .name,
    };
  }

  /** Builds the images of a compose project, and gives the settings with which `startSandbox` starts it. */
  async buildCompose(
    context: BuildContext,
    { onLog = this.log, ...options }: ComposeOptions = {},
  ): Promise<BuiltCompose> {
    return buildCompose({ engine: this.engine, log: onLog }, context, options);
  }

  /** Starts a sandbox for the caller to work in, from a task, an image or a snapshot. Make any change to the task before this call. */
  startSandbox(options: SandboxOptions): Promise<Sandbox> {
    return this.sandboxes.start(options);
  }

  /** A live sandbox that `startSandbox` gave, with its task and prompt if it has them. */
  findSandbox(id: string): FoundSandbox {
    return this.sandboxes.find(id);
  }

  /** A sandbox's tools for an agent: `bash`, the file tools, `submit`, and those of its task's servers. */
  toolsOf(sandbox: Sandbox, options: ShellOptions = {}): Promise<Instance> {
    return this.sandboxes.toolsOf(sandbox, options);
  }

  /** Grades a sandbox's worktree as it is now, in another container. The sandbox lives on. */
  gradeSandbox(sandbox: Sandbox, options: GradeOptions = {}): Promise<Attempt> {
    return this.sandboxes.grade(sandbox, options);
  }

  /** Makes independent sandboxes from a sandbox's files as they are now. No process is copied. */
  forkSandbox(sandbox: Sandbox, options: ForkOptions = {}): Promise<Sandbox[]> {
    return this.sandboxes.fork(sandbox, options);
  }

  /** Gives a sandbox a new time to live, counted from now, or another network. */
  async updateSandbox(sandbox: Sandbox, changes: SandboxChanges): Promise<void> {
    this.sandboxes.update(sandbox, changes);
  }

  /** Saves the files of a sandbox and its services in the store, where they stay until the snapshot is deleted. */
  snapshotSandbox(sandbox: Sandbox, options: SnapshotOptions = {}): Promise<SnapshotInfo> {
    return this.sandboxes.snapshot(sandbox, options);
  }

  /** Lists the snapshots, newest first. */
  async *snapshots(): AsyncGenerator<SnapshotInfo> {
    yield* await this.store.snapshots.list();
  }

  /** Deletes a snapshot by its id or its name. Sandboxes that were started from it go on. */
  async deleteSnapshot(snapshot: string): Promise<void> {
    const { id, containers } = await this.store.snapshots.find<SavedSandbox>(snapshot);
    await this.store.snapshots.remove(id);
    if (this.#engine) await unpinImages(this.#engine, id, Object.keys(containers).length);
  }

  /** Removes its containers, leaves its runs to be resumed, and closes the store. */
  async close(): Promise<void> {
    await Promise.all([this.pool.close(), this.runs.close(), this.sandboxes.close()]);
    await Promise.all([this.#engine && closeBackend(this.#engine), this.store.close()]);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
