import pLimit from "p-limit";
import { z } from "zod";
import { allOrNone } from "../all-or-none.js";
import type { ShellOptions } from "../environment/sandbox-tools/shell.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Runtime } from "../rollout/runtime.js";
import { pidsPerSandbox } from "../sandbox/backends/index.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { Session } from "../session/session.js";
import { snapshotContainers } from "../session/task-sandbox.js";
import type { Attempt } from "../store/records.js";
import type { SnapshotInfo } from "../store/snapshots.js";
import { Seconds } from "../task/fields.js";
import type { Network } from "../task/network.js";
import { chooseRow } from "../task/rows/choose-row.js";
import { MAIN } from "../task/service-settings.js";
import type { Task } from "../task/task.js";
import type { Instance } from "../tools/instance.js";
import { roomForSandboxes } from "./admission.js";
import {
  type SavedSandbox,
  type SnapshotOptions,
  SnapshotSettings,
  savedContainersOf,
  saveSnapshot,
} from "./named-snapshots.js";
import { type PlainPlan, planPlainSandbox, startPlainSandbox } from "./plain-sandbox.js";
import {
  Ceilings,
  type ContainerSettings,
  defined,
  limitsIn,
  refuseFields,
  SandboxChanges,
  SandboxSettings,
} from "./sandbox-settings.js";
import { WarmSessions } from "./warm-sessions.js";

/** The settings that a sandbox of any source can have. */
export type SandboxChoices = Omit<z.input<typeof SandboxSettings>, "image" | "snapshot"> & {
  signal?: AbortSignal;
};

/** A snapshot of a task's sandbox needs that task too. */
export type SandboxOptions = ({ task: Task } | { image: string } | { snapshot: string; task?: Task }) &
  SandboxChoices;

export const WHY_GONE = "It may have been closed or have expired, or its server may have stopped.";

export const GradeSettings = z.object({
  answer: z
    .string()
    .max(LIMITS.answer)
    .optional()
    .describe("The grader finds it in the file $PROCTOR_ANSWER."),
  message: z.string().max(10_000).optional().describe("Kept with the attempt."),
});

export type GradeOptions = z.input<typeof GradeSettings> & { signal?: AbortSignal };

export const ForkSettings = z.object({
  count: z.int().min(1).max(LIMITS.forks).default(1),
  ttl: Seconds.min(1).default(3600).describe("Seconds until each fork is removed."),
});

export type ForkOptions = z.input<typeof ForkSettings> & { signal?: AbortSignal };

/** A sandbox that was started from a task has a session, and one that was started from an image has a plan. */
export interface LiveSandbox {
  sandbox: Sandbox;
  task?: Task;
  session?: Session;
  plain?: PlainPlan;
  /** A bridge has none of these. */
  settings?: ContainerSettings;
  labels?: Record<string, string>;
  /** For a fork: the guest's clock when the first container of its first ancestor started. */
  changedSince?: number;
}

export interface FoundSandbox {
  sandbox: Sandbox;
  task?: Task;
  prompt?: string;
  labels: Record<string, string>;
  /** The network that it has now. */
  network: Network;
}

/** A reused container has no start time, and needs none, because all of its writable folders are saved. */
const changedSinceOf = ({ sandbox, changedSince }: LiveSandbox) =>
  changedSince ??
  Math.min(...[sandbox, ...sandbox.services.values()].map(({ startedAt }) => startedAt || Infinity));

/** The sandboxes that callers have asked this process for, outside any run. */
export class LiveSandboxes {
  readonly #sessions: WarmSessions;
  readonly #sandboxes = new Map<string, LiveSandbox>();
  /** Each snapshot that is being taken has a container of its own. */
  readonly #inTurn = pLimit(LIMITS.snapshotsAtOnce);
  /** Why the latest sandboxes that nobody closed have ended. */
  readonly #causes = new Map<string, string>();
  #starting = 0;

  constructor(private readonly runtime: Runtime) {
    this.#sessions = new WarmSessions(runtime);
  }

  /** The number of sandboxes that are live or starting. */
  get count(): number {
    return this.#sandboxes.size + this.#starting;
  }

  get most(): number {
    const { engine } = this.runtime;
    return Math.min(LIMITS.liveSandboxes, roomForSandboxes(engine.info, pidsPerSandbox(engine)));
  }

  /** `token` is the named token that asks, whose snapshots are the only ones that it finds. */
  async start(options: SandboxOptions, token?: string): Promise<Sandbox> {
    return (await this.admit(() => this.#start(options, token))).sandbox;
  }

  async admit<Started extends LiveSandbox>(start: () => Promise<Started>): Promise<Started> {
    if (this.count >= this.most) {
      throw new ProctorError("at_capacity", `${this.most} sandboxes are live. Close one first.`);
    }
    const [started] = await this.#track(1, async () => [await start()]);
    return started as Started;
  }

  /** Counts sandboxes against the limit while they start, and lists them until they end. */
  async #track<Started extends LiveSandbox>(
    count: number,
    start: () => Promise<Started[]>,
  ): Promise<Started[]> {
    this.#starting += count;
    try {
      const all = await start();
      for (const started of all) {
        const { id, ended } = started.sandbox;
        this.#sandboxes.set(id, started);
        void ended.then(() => this.#forget(started.sandbox));
      }
      return all;
    } finally {
      this.#starting -= count;
    }
  }

  #forget({ id, failure }: Sandbox): void {
    this.#sandboxes.delete(id);
    if (failure && failure.code !== "sandbox_lost") this.#causes.set(id, failure.message);
    const [oldest] = this.#causes.keys();
    if (oldest && this.#causes.size > LIMITS.liveSandboxes) this.#causes.delete(oldest);
  }

  async #start(options: SandboxOptions, token?: string): Promise<LiveSandbox> {
    const { runtime } = this;
    const { snapshot, labels, reuse, ttl, row, ...given } = parseInput(SandboxSettings, options);
    const whole = "task" in options ? options.task : undefined;
    const saved =
      snapshot === undefined
        ? undefined
        : await runtime.store.snapshots.of(token).find<SavedSandbox>(snapshot);
    if (!whole && row !== undefined) throw new ProctorError("bad_request", "Only a task has rows.");
    const task = whole && (await chooseRow(whole, row ?? (whole.rows && saved?.row)));
    if (saved) refuseFields(given, ["image", "services"], "a snapshot, which has its own");
    if (saved && saved.task !== task?.id) {
      const needed = saved.task ? `the task ${saved.task}` : "no task";
      throw new ProctorError("bad_request", `The snapshot ${snapshot} must be started with ${needed}.`);
    }
    const settings = { ...saved?.settings, ...defined(given) };
    if (saved?.settings.env) settings.env = { ...saved.settings.env, ...given.env };
    const ceilings = new Ceilings(runtime.engine);
    ceilings.check(settings);
    const start = { id: newId("sandbox"), ttl, signal: options.signal };
    const containers = saved && savedContainersOf(runtime, saved);
    if (task) {
      refuseFields(
        given,
        ["image", "network", "cwd", "system", "startup", "hostNames"],
        "a task, which has its own",
      );
      const plan = runtime.compile(task);
      const { resources, storage, services } = plan.sandbox;
      ceilings.checkTask([{ ...resources, storage, ...limitsIn(settings) }, ...Object.values(services)]);
      const from = containers && { containers };
      const session = await this.#sessions.open(plan, {
        ...start,
        reuse,
        overrides: settings,
        ...(from && { from }),
      });
      return { sandbox: session.sandbox, task, session, settings, labels };
    }
    if (reuse) throw new ProctorError("bad_request", "Only a task's containers can be reused.");
    const plain = await planPlainSandbox(runtime, settings);
    return {
      sandbox: await startPlainSandbox(runtime, plain, { ...start, from: containers }),
      plain,
      settings,
      labels,
    };
  }

  /** Changes a sandbox's time to live or its network. If a change is refused, none is made. */
  update(sandbox: Sandbox, changes: SandboxChanges): void {
    const { ttl, network, service = MAIN } = parseInput(SandboxChanges, changes);
    const { plain } = this.#live(sandbox.id);
    const container = sandbox.service(service);
    if (network && container.plan.bridged !== (network === "bridge"))
      throw new ProctorError(
        "conflict",
        "A running sandbox cannot join or leave the network bridge. Start another.",
      );
    if (ttl) sandbox.expireIn(ttl);
    if (!network) return;
    container.useNetwork(network);
    // Its forks and snapshots get the new network.
    if (service === MAIN && plain) plain.settings.network = network;
    else
      for (const each of [plain?.settings.services?.[service], plain?.services[service]])
        if (each) each.network = network;
  }

  async snapshot(
    sandbox: Sandbox,
    { signal, ...options }: SnapshotOptions = {},
    token?: string,
  ): Promise<SnapshotInfo> {
    const { name } = parseInput(SnapshotSettings, options);
    const live = this.#live(sandbox.id);
    const { settings, session, task } = live;
    if (!settings) throw new ProctorError("bad_request", "A bridge has no snapshots.");
    if (session && session.step !== session.plan.steps[0])
      throw new ProctorError(
        "conflict",
        "A snapshot can be taken only in a task's first step. Fork the sandbox instead.",
      );
    const source = {
      sandbox,
      task: task?.id,
      row: task?.row?.id,
      settings,
      changedSince: changedSinceOf(live),
    };
    const snapshots = this.runtime.store.snapshots.of(token);
    return this.#inTurn(() => saveSnapshot(this.runtime, snapshots, source, { name, signal }));
  }

  /** Starts independent sandboxes with this one's files, and none of its processes. All of them start, or none. */
  async fork(sandbox: Sandbox, options: ForkOptions = {}): Promise<Sandbox[]> {
    const { count, ttl } = parseInput(ForkSettings, options);
    const { signal } = options;
    const parent = this.#live(sandbox.id);
    if (sandbox.plan.role !== "agent") throw new ProctorError("bad_request", "A bridge cannot be forked.");
    if (this.count + count > this.most) {
      const message = `${this.count} sandboxes are live, and ${count} more would be over the limit of ${this.most}.`;
      throw new ProctorError("at_capacity", message);
    }
    const ids = Array.from({ length: count }, () => newId("sandbox"));
    const inherited = { ...parent, changedSince: changedSinceOf(parent) };
    const forks = await this.#track<LiveSandbox>(count, async () => {
      const sessions = await parent.session?.fork(ids, { ttl, signal });
      if (sessions) return sessions.map((session) => ({ ...inherited, sandbox: session.sandbox, session }));
      await using files = await snapshotContainers(this.runtime, sandbox, signal);
      const plans = ids.map(() => structuredClone(parent.plain as PlainPlan));
      const starting = ids.map((id, index) => {
        this.runtime.store.trace.add(id, "sandbox.forked", { parent: sandbox.id });
        return startPlainSandbox(this.runtime, plans[index] as PlainPlan, {
          id,
          ttl,
          signal,
          from: files.containers,
        });
      });
      return (await allOrNone(starting)).map((fork, index) => ({
        ...inherited,
        sandbox: fork,
        plain: plans[index],
        settings: plans[index]?.settings,
      }));
    });
    return forks.map((fork) => fork.sandbox);
  }

  find(id: string): FoundSandbox {
    const { sandbox, task, session, labels = {} } = this.#live(id);
    return { sandbox, task, prompt: session?.prompt, labels, network: sandbox.network ?? "none" };
  }

  async toolsOf(sandbox: Sandbox, options: ShellOptions = {}): Promise<Instance> {
    const { session } = this.#live(sandbox.id);
    if (session) return (await import("../rollout/agent-tools.js")).agentTools(session, options);
    const { sandboxTools } = await import("../environment/sandbox-tools/sandbox-tools.js");
    return sandboxTools(sandbox, options).task().start();
  }

  async grade(sandbox: Sandbox, options: GradeOptions = {}): Promise<Attempt> {
    const { answer, message } = parseInput(GradeSettings, options);
    const { signal } = options;
    const { session } = this.#live(sandbox.id);
    if (!session)
      throw new ProctorError("bad_request", "This sandbox was started from an image, so it has no grader.");
    this.#sessions.noteGrading(session);
    const attempt = await session.submit({ answer, message, signal });
    await session.advance(attempt, signal);
    return attempt;
  }

  #live(id: string): LiveSandbox {
    const live = this.#sandboxes.get(id);
    if (!live)
      throw new ProctorError("not_found", `There is no sandbox ${id}. ${this.#causes.get(id) ?? WHY_GONE}`);
    return live;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#sandboxes.values()].map(({ sandbox }) => sandbox.close()));
  }
}
