import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { layerOf } from "../agent/presets.js";
import { isInstance } from "../agent/spec.js";
import { type Failure, failure, failureOf, ProctorError } from "../errors.js";
import { type BuiltTask, buildTask } from "../image/built-task.js";
import { type Outcome, playRollout } from "../rollout/rollout.js";
import type { Services } from "../rollout/services.js";
import { Team } from "../rollout/team.js";
import { worktreePlan } from "../rollout/worktree.js";
import { type Rollout, ungraded } from "../store/records.js";
import type { Brief } from "../store/runs.js";
import { unlessAborted } from "../unless-aborted.js";
import { type Admission, shareOf } from "./admission.js";
import { Inputs } from "./inputs.js";
import type { Cell, RunSpec } from "./plan.js";

type Ending = Pick<Rollout, "status" | "error">;
export const CANCELLED: Ending = {
  status: "cancelled",
  error: failure("cancelled", "The run was cancelled."),
};
const overBudget = (what: string): Ending => ({
  status: "blocked",
  error: failure("budget_spent", `The run's ${what} ran out.`),
});

/** Trying again would change nothing about the other faults of the infrastructure. */
const RETRIED = ["engine_failed", "sandbox_lost", "model_failed", "at_capacity", "internal"];
const FIRST_BACK_OFF_MS = 500;
const ENGINE_PATIENCE_MS = 120_000;
const HEARTBEAT_MS = 1000;

export interface Dispatching extends Services {
  admission: Admission;
  /** By rollout, while it plays. */
  inputs: Map<string, Inputs>;
}

/** A run that this process is working on. */
export class ActiveRun {
  /** Resolves once the run is finished or let go. It rejects if the store or the engine failed it. */
  readonly done: Promise<void>;
  readonly watchers = new Set<(rollout: Rollout) => void>();
  queued: number;
  running = 0;
  readonly #stop = new AbortController();
  readonly #builds = new Map<string, Promise<BuiltTask>>();
  #ending: Ending | undefined;
  #broken: unknown;
  #tokens: number;

  constructor(
    private readonly services: Dispatching,
    readonly id: string,
    private readonly spec: RunSpec,
    cells: readonly Cell[],
    rollouts: readonly Brief[],
  ) {
    setMaxListeners(0, this.#stop.signal);
    this.queued = rollouts.filter(({ status }) => status === "queued").length;
    this.#tokens = rollouts.reduce((sum, { tokens }) => sum + tokens, 0);
    this.done = this.#work(cells, rollouts);
  }

  /** Ends its containers. Its open rollouts get the ending, or without one stay in the queue. */
  stop(ending?: Ending): void {
    if (!this.#stop.signal.aborted) this.#ending = ending;
    this.#stop.abort();
  }

  /** Going on would only lose more. What is stored stands, and the run can be resumed. */
  #break(error: unknown): void {
    if (!this.#stop.signal.aborted) this.#broken = error;
    this.stop();
  }

  async #work(cells: readonly Cell[], rollouts: readonly Brief[]): Promise<void> {
    const { store, pool } = this.services;
    const beat = async () => {
      const state = await store.runs.heartbeat(this.id);
      if (state === "lost")
        throw new ProctorError("conflict", `Another process has taken over the run ${this.id}.`);
      if (state === "cancelled") this.stop(CANCELLED);
    };
    const heartbeat = setInterval(() => beat().catch((error) => this.#break(error)), HEARTBEAT_MS);
    const deadline = this.spec.timeout
      ? setTimeout(() => this.stop(overBudget("time")), this.spec.timeout * 1000)
      : undefined;
    const underWay = new Set<Promise<unknown>>();
    const ending = await this.#feed(cells, rollouts, underWay).catch((error) => this.#break(error));
    await Promise.all(underWay);
    await pool.trim(new Set(cells.map(({ task }) => task.id)));
    clearInterval(heartbeat);
    clearTimeout(deadline);
    await store.runs
      .release(this.id, this.#stop.signal.aborted ? this.#ending : ending || { status: "success" })
      .catch((error) => {
        this.#broken ??= error;
      });
    if (this.#broken === undefined) return;
    const { code, blame, message } = failureOf(this.#broken);
    throw new ProctorError(
      code as ProctorError["code"],
      `${message}\nThe results so far are stored. \`proctor resume ${this.id}\` finishes the run.`,
      { blame, cause: this.#broken },
    );
  }

  /** Starts each team as there is room. A team's agents must work at the same time, so it is admitted whole. */
  async #feed(
    cells: readonly Cell[],
    rollouts: readonly Brief[],
    underWay: Set<Promise<unknown>>,
  ): Promise<Ending | undefined> {
    const { admission, engine, store } = this.services;
    const {
      concurrency = Number.POSITIVE_INFINITY,
      repeat,
      maxTokens = Number.POSITIVE_INFINITY,
    } = this.spec;
    const [lane, { signal }] = [{ load: 0 }, this.#stop];
    let position = 0;
    for (const cell of cells) {
      const { count } = cell.task.config.agents;
      const share = Math.min(shareOf(cell.task, engine.info), 1 / (this.spec.concurrency ?? 1));
      const about = { task: cell.task.name, group: rollouts[position]?.group, variant: cell.variant };
      store.trace.add(this.id, "dispatch.decision.made", {
        ...about,
        concurrency: Math.min(concurrency, Math.floor(1 / share + 1e-9)),
      });
      using warm = this.#warmer(cell);
      for (let team = 0; team < repeat; team++, position += count) {
        const seats = rollouts.slice(position, position + count);
        const open = seats.filter(({ status }) => status === "queued").length;
        if (open === 0) continue;
        while (this.running > 0 && this.running + open > concurrency) await Promise.race(underWay);
        const release = await admission.admit(lane, share * open, signal);
        if (this.#tokens >= maxTokens) {
          release();
          return overBudget("tokens");
        }
        if (team === 1) warm.start();
        this.queued -= open;
        this.running += open;
        const playing = this.#playTeam(cell, seats).finally(() => {
          this.running -= open;
          underWay.delete(playing);
          release();
        });
        underWay.add(playing);
      }
    }
    return undefined;
  }

  /** Keeps an agent's container ready while a task has more rollouts to come. */
  #warmer(cell: Cell): Disposable & { start(): void } {
    let [hold, isOver] = [undefined as Disposable | undefined, false];
    return {
      start: () =>
        void this.#build(cell).then(
          (built) => {
            if (!isOver) hold = this.services.pool.hold(worktreePlan(built));
          },
          () => {},
        ),
      [Symbol.dispose]: () => {
        isOver = true;
        hold?.[Symbol.dispose]();
      },
    };
  }

  /** A task that cannot build fails once, and all its rollouts share that failure. */
  #build(cell: Cell): Promise<BuiltTask> {
    const { task, agent } = cell;
    const layer =
      typeof agent === "object" && !isInstance(agent) && "preset" in agent ? layerOf(agent) : undefined;
    const key = `${task.id} ${layer?.package}`;
    const build = this.#builds.get(key) ?? buildTask(this.services, task, { reuse: this.spec.reuse, layer });
    this.#builds.set(key, build);
    return build;
  }

  async #playTeam(cell: Cell, seats: readonly Brief[]): Promise<void> {
    let team: Team | undefined;
    const form = async () => {
      const built = await unlessAborted(this.#build(cell), this.#stop.signal);
      team ??= new Team(built, this.id);
      team.built = built;
      return team;
    };
    const played = seats.map(
      (seat, index) =>
        seat.status === "queued" &&
        this.#play(cell, seat, index + 1, form).catch((error) => this.#break(error)),
    );
    await Promise.all(played);
  }

  async #record(rollout: Rollout, type: string, more?: object): Promise<void> {
    await this.services.store.runs.update(this.id, rollout, type, more);
    for (const watcher of this.watchers) watcher(rollout);
  }

  async #play(
    { agent, variant }: Cell,
    brief: Brief,
    seat: number,
    form: () => Promise<Team>,
  ): Promise<void> {
    const { blame: _, tokens: __, ...rollout } = brief;
    const { signal } = this.#stop;
    const started = performance.now();
    for (let tries = 1, excused = 0; !signal.aborted; tries++) {
      const running: Rollout = { ...rollout, status: "running", tries };
      this.services.store.trace.add(rollout.id, "rollout.started", { tries });
      await this.#record(running, "dispatch.scheduled", { tries });
      const inputs = new Inputs((pending) =>
        (pending.length > 0
          ? this.#record({ ...running, status: "need_input", pending }, "dispatch.need_input")
          : this.#record(running, "dispatch.resumed")
        ).catch((error) => this.#break(error)),
      );
      this.services.inputs.set(rollout.id, inputs);
      const outcome: Outcome = await form().then(
        (team) =>
          playRollout(this.services, {
            member: team.join(rollout.id, seat),
            agent,
            variant,
            onSuspend: inputs.wait,
            signal,
          }),
        (error) => ungraded(failureOf(error)),
      );
      this.services.inputs.delete(rollout.id);
      this.#tokens += (outcome.usage?.input ?? 0) + (outcome.usage?.output ?? 0);
      const { error } = outcome;
      if (error && signal.aborted) return;
      if (error?.blame === "infrastructure" && (await this.#isExcused(error))) excused++;
      if (
        error &&
        RETRIED.includes(error.code) &&
        error.blame === "infrastructure" &&
        tries - excused <= this.spec.retries
      ) {
        this.services.store.trace.add(this.id, "dispatch.retrying", { rollout: rollout.id, error });
        // The engine may have lost an image.
        if (error.code === "engine_failed") this.#builds.clear();
        await sleep(
          FIRST_BACK_OFF_MS * 2 ** Math.max(0, tries - excused - 1) * (1 + Math.random()),
          undefined,
          { signal },
        );
        continue;
      }
      const status = !error ? "success" : error.code === "input_timeout" ? "blocked" : "failed";
      this.services.store.trace.add(rollout.id, "rollout.finished", { status, error });
      return this.#record(
        { ...running, ...outcome, status, seconds: Math.round(performance.now() - started) / 1000 },
        "dispatch.completed",
      );
    }
  }

  /** A fault of the whole machine costs a rollout no try. An engine that is down is waited for, and a full disk throws. */
  async #isExcused({ code, message }: Failure): Promise<boolean> {
    if (code === "store_failed" || /no space left on device/i.test(message))
      throw new ProctorError(code as ProctorError["code"], message, { blame: "infrastructure" });
    const { engine } = this.services;
    if (await engine.answers()) return false;
    for (
      const end = Date.now() + ENGINE_PATIENCE_MS;
      !(await engine.answers());
      await sleep(1000, undefined, { signal: this.#stop.signal })
    )
      if (Date.now() > end)
        throw new ProctorError("no_engine", `The engine at ${engine.info.host} has stopped.`);
    await engine.sweep().catch(() => {});
    return true;
  }
}
