import { z } from "zod";
import type { ShellOptions } from "../environment/sandbox-tools/shell.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { resolveImage } from "../image/base-image.js";
import type { Image } from "../image/build-image.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { makeAttempt } from "../session/attempt.js";
import { workOf } from "../rollout/collect.js";
import type { Facilities } from "../rollout/runtime.js";
import { snapshotScene } from "../session/task-sandbox.js";
import { TaskSandboxes } from "./warm-sessions.js";
import { Team } from "../session/team.js";
import { advance, openWorkplace, type Workplace } from "../session/session.js";
import type { Stay } from "../rollout/worktree.js";
import { Sandbox } from "../sandbox/sandbox.js";
import type { Attempt } from "../store/records.js";
import { defaultEnvironment } from "../task/config.js";
import { ImageName, Seconds } from "../task/fields.js";
import { Network } from "../task/network.js";
import type { Task } from "../task/task.js";
import type { Instance } from "../tools/instance.js";
import { roomForSandboxes } from "./admission.js";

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

/** A task's sandbox is a whole workplace, whose agent is a team of one. */
export type LiveSandbox = Partial<Workplace> & Pick<Workplace, "sandbox"> & { network?: Network };

/** The sandboxes that callers have asked this process for, outside any run. */
export class LiveSandboxes {
  readonly #taskSandboxes: TaskSandboxes;
  readonly #sandboxes = new Map<string, LiveSandbox>();
  #starting = 0;

  constructor(private readonly facilities: Facilities) {
    this.#taskSandboxes = new TaskSandboxes(facilities);
  }

  /** Those that are live or starting. */
  get count(): number {
    return this.#sandboxes.size + this.#starting;
  }

  get most(): number {
    return Math.min(LIMITS.liveSandboxes, roomForSandboxes(this.facilities.engine.info));
  }

  async start(options: SandboxOptions): Promise<Sandbox> {
    const { ttl } = parseInput(SandboxSettings, options);
    return (await this.admit(() => this.#start(options, ttl))).sandbox;
  }

  async admit<Started extends LiveSandbox>(start: () => Promise<Started>): Promise<Started> {
    if (this.count >= this.most) {
      throw new ProctorError("at_capacity", `${this.most} sandboxes are live. Close one first.`);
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
    const image = await resolveImage(this.facilities, options.image);
    return this.#startBare(image, network, { id, ttl, signal });
  }

  async #startBare(
    image: Image,
    network: Network | undefined,
    { from, ...stay }: Stay & { id: string },
  ): Promise<LiveSandbox> {
    const { trace } = this.facilities.store;
    const onConnection = (decision: object) => trace.add(stay.id, "network.connection", decision);
    const spec = {
      ...stay,
      image,
      role: "agent" as const,
      resources: defaultEnvironment(),
      network,
      onConnection,
    };
    const sandbox = await (from ? from.start(spec) : Sandbox.start(this.facilities, spec));
    trace.add(stay.id, "sandbox.started", { image: image.name, ttl: stay.ttl });
    return { sandbox, network };
  }

  /** Independent sandboxes with this one's files, and none of its processes. It gives all of them, or none. */
  async fork(sandbox: Sandbox, options: ForkOptions = {}): Promise<Sandbox[]> {
    const { count, ttl } = parseInput(ForkSettings, options);
    const { signal } = options;
    const { member, network, services } = this.#live(sandbox.id);
    if (sandbox.plan.role !== "agent") throw new ProctorError("bad_request", "A bridge cannot be forked.");
    if (this.count + count > this.most) {
      const message = `${this.count} sandboxes are live, and ${count} more would be over the limit of ${this.most}.`;
      throw new ProctorError("at_capacity", message);
    }
    const { storage } = member?.team.built.task.config.environment ?? defaultEnvironment();
    const steps = member?.steps ?? [];
    await using files = await snapshotScene(this.facilities, { sandbox, services }, storage, signal);
    const start = async (): Promise<LiveSandbox> => {
      const stay = { id: newId("sandbox"), ttl, signal, from: files.from };
      this.facilities.store.trace.add(stay.id, "sandbox.forked", { parent: sandbox.id });
      if (!member) return this.#startBare(sandbox.plan.image, network, stay);
      const twin = { ...new Team(member.team.built).join(stay.id), steps };
      return openWorkplace(this.facilities, twin, { ...stay, servicesFrom: files.servicesFrom }, false);
    };
    const outcomes = await Promise.allSettled(Array.from({ length: count }, () => this.admit(start)));
    const forks = outcomes.flatMap((outcome) =>
      outcome.status === "fulfilled" ? [outcome.value.sandbox] : [],
    );
    const failed = outcomes.find((outcome) => outcome.status === "rejected");
    if (!failed) return forks;
    await Promise.all(forks.map((fork) => fork.close()));
    throw failed.reason;
  }

  find(id: string): { sandbox: Sandbox; task?: Task; prompt?: string } {
    const { sandbox, member, prompt } = this.#live(id);
    return { sandbox, task: member?.team.built.task, prompt };
  }

  async toolsOf(sandbox: Sandbox, options: ShellOptions = {}): Promise<Instance> {
    return (await import("../rollout/agent-tools.js")).agentTools(
      this.facilities,
      this.#live(sandbox.id),
      options,
    );
  }

  async grade(sandbox: Sandbox, options: GradeOptions = {}): Promise<Attempt> {
    const { answer, message } = parseInput(GradeSettings, options);
    const live = this.#live(sandbox.id);
    const { member } = live;
    if (!member)
      throw new ProctorError("bad_request", "This sandbox was started from an image, so it has no grader.");
    this.#taskSandboxes.noteGrading(member.team.built);
    const { signal } = options;
    const workplace = live as Workplace;
    const collect = async () => ({ ...(await workOf(this.facilities, workplace, { signal })), answer });
    const attempt = await makeAttempt(this.facilities, member, { collect, message, signal });
    await advance(workplace, attempt, signal);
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
