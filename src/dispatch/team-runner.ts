import { setTimeout as sleep } from "node:timers/promises";
import { layerOf } from "../agent/presets.js";
import { isInstance } from "../agent/spec.js";
import { backOffMs } from "../back-off.js";
import { type Failure, failureOf, ProctorError } from "../errors.js";
import { type BuiltTask, buildTask } from "../session/built-task.js";
import type { Facilities } from "../rollout/runtime.js";
import { type Outcome, playRollout } from "../rollout/rollout.js";
import { Team } from "../session/team.js";
import { worktreePlan } from "../rollout/worktree.js";
import { type Rollout, ungraded } from "../store/records.js";
import { isOpen } from "../store/rollout-rows.js";
import type { Store } from "../store/store.js";
import { unlessAborted } from "../unless-aborted.js";
import { Inputs } from "./inputs.js";
import type { Cell, RunSpec } from "./run-spec.js";

/** Trying again would change nothing about the other faults of the infrastructure. */
const RETRIED = ["engine_failed", "sandbox_lost", "model_failed", "at_capacity", "internal"];

export type Seat = Pick<Rollout, "id" | "task" | "taskId" | "status" | "group" | "variant" | "tries">;

/** One team's turn to be played. */
export interface Turn {
  /** Where its results, attempts and events go. */
  store: Store;
  /** All of the team. Those without a result are played. */
  seats: readonly Seat[];
  /** By rollout, while it plays. */
  inputs: Map<string, Inputs>;
  signal: AbortSignal;
  onRollout(rollout: Rollout): void;
  onTokens?(count: number): void;
  /** The store or the machine has failed, and going on would only lose more. It must abort the signal. */
  onBreak(error: unknown): void;
}

/** Plays a run's teams on this machine: builds each task once, and tries again after the infrastructure's faults. */
export class Player {
  readonly #builds = new Map<string, Promise<BuiltTask>>();

  constructor(
    private readonly facilities: Facilities,
    private readonly run: string,
    private readonly spec: Pick<RunSpec, "reuse" | "retries">,
    private readonly enginePatienceMs: number,
  ) {}

  /** Keeps an agent's container ready, from `start` on, while a task has more rollouts to come. */
  warmer(cell: Cell): Disposable & { start(): void } {
    let [hold, isOver] = [undefined as Disposable | undefined, false];
    return {
      start: () =>
        void this.#build(cell).then(
          (built) => {
            if (!isOver) hold ??= this.facilities.pool.hold(worktreePlan(built));
          },
          () => {},
        ),
      [Symbol.dispose]: () => {
        isOver = true;
        hold?.[Symbol.dispose]();
      },
    };
  }

  async play(cell: Cell, turn: Turn): Promise<void> {
    let team: Team | undefined;
    const form = async () => {
      const built = await unlessAborted(this.#build(cell), turn.signal);
      team ??= new Team(built, this.run);
      team.built = built;
      return team;
    };
    await Promise.all(
      turn.seats.map(
        (seat, index) => isOpen(seat) && this.#playSeat(cell, turn, index, form).catch(turn.onBreak),
      ),
    );
  }

  /** A task that cannot build fails once, and all its rollouts share that failure. */
  #build({ task, agent }: Cell): Promise<BuiltTask> {
    const layer =
      typeof agent === "object" && !isInstance(agent) && "preset" in agent ? layerOf(agent) : undefined;
    const key = `${task.id} ${layer?.package}`;
    const build =
      this.#builds.get(key) ?? buildTask(this.facilities, task, { reuse: this.spec.reuse, layer });
    this.#builds.set(key, build);
    return build;
  }

  async #playSeat(
    { agent, variant }: Cell,
    turn: Turn,
    index: number,
    form: () => Promise<Team>,
  ): Promise<void> {
    const { store, signal } = turn;
    const { id, task, taskId, group, variant: labels, tries: earlier = 0 } = turn.seats[index] as Seat;
    const facilities = { ...this.facilities, store };
    const record = async (rollout: Rollout, type: string, more?: object) => {
      await store.runs.update(this.run, rollout, type, more);
      turn.onRollout(rollout);
    };
    const started = performance.now();
    // The tries of a worker that was lost cost none of the retries.
    for (let tries = earlier + 1, excused = earlier; !signal.aborted; tries++) {
      const running: Rollout = {
        id,
        task,
        taskId,
        group,
        ...(labels && { variant: labels }),
        status: "running",
        score: null,
        tries,
      };
      store.trace.add(id, "rollout.started", { tries });
      await record(running, "dispatch.scheduled", { tries });
      const inputs = new Inputs((pending) =>
        (pending.length > 0
          ? record({ ...running, status: "need_input", pending }, "dispatch.need_input")
          : record(running, "dispatch.resumed")
        ).catch(turn.onBreak),
      );
      turn.inputs.set(id, inputs);
      const outcome: Outcome = await form().then(
        (team) =>
          playRollout(facilities, {
            member: team.join(id, index + 1),
            agent,
            variant,
            onSuspend: inputs.wait,
            signal,
          }),
        (error) => ungraded(failureOf(error)),
      );
      if (turn.inputs.get(id) === inputs) turn.inputs.delete(id);
      turn.onTokens?.((outcome.usage?.input ?? 0) + (outcome.usage?.output ?? 0));
      const { error } = outcome;
      if (error && signal.aborted) return;
      const isOurs = error?.blame === "infrastructure";
      if (isOurs && (await this.#isExcused(error, signal))) excused++;
      if (isOurs && RETRIED.includes(error.code) && tries - excused <= this.spec.retries) {
        store.trace.add(this.run, "dispatch.retrying", { rollout: id, error });
        // The engine may have lost an image.
        if (error.code === "engine_failed") this.#builds.clear();
        await sleep(backOffMs(tries - excused, { firstMs: 600 }), undefined, { signal });
        continue;
      }
      const status = !error ? "success" : error.code === "input_timeout" ? "blocked" : "failed";
      store.trace.add(id, "rollout.finished", { status, error });
      const seconds = Math.round(performance.now() - started) / 1000;
      return record({ ...running, ...outcome, status, seconds }, "dispatch.completed");
    }
  }

  /** A fault of the whole machine costs a rollout no try. An engine that is down is waited for, and a full disk throws. */
  async #isExcused({ code, message }: Failure, signal: AbortSignal): Promise<boolean> {
    if (code === "store_failed" || /no space left on device/i.test(message)) {
      this.#builds.clear();
      throw new ProctorError(code as ProctorError["code"], message, { blame: "infrastructure" });
    }
    const { engine } = this.facilities;
    if (await engine.answers()) return false;
    this.#builds.clear();
    for (
      const end = Date.now() + this.enginePatienceMs;
      !(await engine.answers());
      await sleep(1000, undefined, { signal })
    )
      if (Date.now() > end)
        throw new ProctorError("no_engine", `The engine at ${engine.info.host} has stopped.`);
    await engine.sweep().catch(() => {});
    return true;
  }
}
