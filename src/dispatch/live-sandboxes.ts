import { z } from "zod";
import { allOrNone } from "../all-or-none.js";
import type { ShellOptions } from "../environment/sandbox-tools/shell.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { resolveImage } from "../image/base-image.js";
import type { Image } from "../image/build-image.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Runtime } from "../rollout/runtime.js";
import { pidsPerSandbox } from "../sandbox/backends/index.js";
import { Sandbox } from "../sandbox/sandbox.js";
import { Snapshot } from "../sandbox/snapshot.js";
import type { Session } from "../session/session.js";
import type { Attempt } from "../store/records.js";
import { defaultEnvironment } from "../task/config.js";
import { ImageName, Seconds } from "../task/fields.js";
import { Network } from "../task/network.js";
import type { Task } from "../task/task.js";
import type { Instance } from "../tools/instance.js";
import { roomForSandboxes } from "./admission.js";
import { WarmSessions } from "./warm-sessions.js";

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

export const ForkSettings = z.object({
  count: z.int().min(1).max(LIMITS.forks).default(1),
  ttl: Seconds.min(1).default(3600).describe("Seconds until each fork is removed."),
});

export type ForkOptions = z.input<typeof ForkSettings> & { signal?: AbortSignal };

/** A sandbox that was started from a task has a session. One that was started from an image has only its network. */
export interface LiveSandbox {
  sandbox: Sandbox;
  task?: Task;
  session?: Session;
  network?: Network;
}

/** The sandboxes that callers have asked this process for, outside any run. */
export class LiveSandboxes {
  readonly #sessions: WarmSessions;
  readonly #sandboxes = new Map<string, LiveSandbox>();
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

  async start(options: SandboxOptions): Promise<Sandbox> {
    const { ttl } = parseInput(SandboxSettings, options);
    return (await this.admit(() => this.#start(options, ttl))).sandbox;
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
        void ended.then(() => this.#sandboxes.delete(id));
      }
      return all;
    } finally {
      this.#starting -= count;
    }
  }

  async #start(options: SandboxOptions, ttl: number): Promise<LiveSandbox> {
    const { signal } = options;
    const id = newId("sandbox");
    const { network, reuse } = parseInput(SandboxSettings, options);
    if ("task" in options) {
      const { task } = options;
      const session = await this.#sessions.open(this.runtime.compile(task), { id, ttl, reuse, signal });
      return { sandbox: session.sandbox, task, session };
    }
    if (reuse) throw new ProctorError("bad_request", "Only a task's containers can be reused.");
    const image = await resolveImage(this.runtime, options.image);
    return { sandbox: await this.#startFromImage(image, { id, ttl, network, signal }), network };
  }

  async #startFromImage(
    image: Image,
    options: { id: string; ttl: number; network?: Network; signal?: AbortSignal },
    from?: Snapshot,
  ): Promise<Sandbox> {
    const { trace } = this.runtime.store;
    const { id, ttl } = options;
    const onConnection = (decision: object) => trace.add(id, "network.connection", decision);
    const spec = { ...options, image, role: "agent" as const, resources: defaultEnvironment(), onConnection };
    const sandbox = await (from ? from.start(spec) : Sandbox.start(this.runtime, spec));
    trace.add(id, "sandbox.started", { image: image.name, ttl });
    return sandbox;
  }

  /** Starts independent sandboxes with this one's files, and none of its processes. All of them start, or none. */
  async fork(sandbox: Sandbox, options: ForkOptions = {}): Promise<Sandbox[]> {
    const { count, ttl } = parseInput(ForkSettings, options);
    const { signal } = options;
    const { session, task, network } = this.#live(sandbox.id);
    if (sandbox.plan.role !== "agent") throw new ProctorError("bad_request", "A bridge cannot be forked.");
    if (this.count + count > this.most) {
      const message = `${this.count} sandboxes are live, and ${count} more would be over the limit of ${this.most}.`;
      throw new ProctorError("at_capacity", message);
    }
    const ids = Array.from({ length: count }, () => newId("sandbox"));
    const forks = await this.#track<LiveSandbox>(count, async () => {
      if (session)
        return (await session.fork(ids, { ttl, signal })).map((fork) => ({
          sandbox: fork.sandbox,
          task,
          session: fork,
        }));
      await using files = await Snapshot.take(this.runtime, sandbox, defaultEnvironment().storage, {
        signal,
      });
      const starting = ids.map((id) => {
        this.runtime.store.trace.add(id, "sandbox.forked", { parent: sandbox.id });
        return this.#startFromImage(sandbox.plan.image, { id, ttl, network, signal }, files);
      });
      return (await allOrNone(starting)).map((fork) => ({ sandbox: fork, network }));
    });
    return forks.map((fork) => fork.sandbox);
  }

  find(id: string): { sandbox: Sandbox; task?: Task; prompt?: string } {
    const { sandbox, task, session } = this.#live(id);
    return { sandbox, task, prompt: session?.prompt };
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
      throw new ProctorError(
        "not_found",
        `There is no sandbox ${id}. It may have been closed, or have expired.`,
      );
    return live;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#sandboxes.values()].map(({ sandbox }) => sandbox.close()));
  }
}
