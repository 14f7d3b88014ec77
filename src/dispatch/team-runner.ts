import { setTimeout as sleep } from "node:timers/promises";
import { layerOf } from "../agent/presets/index.js";
import { isAgentObject, modelOf } from "../agent/spec.js";
import { backOffMs } from "../back-off.js";
import { type Failure, failureOf, ProctorError } from "../errors.js";
import { type Outcome, playRollout } from "../rollout/rollout.js";
import type { Runtime } from "../rollout/runtime.js";
import { backendInUse } from "../sandbox/backends/index.js";
import { type BuiltTask, buildTask } from "../session/built-task.js";
import { agentContainerOf } from "../session/task-sandbox.js";
import { Team } from "../session/team.js";
import { type Rollout, ungraded } from "../store/records.js";
import { isOpen } from "../store/rollout-rows.js";
import type { Store } from "../store/store.js";
import { added, type Usage } from "../store/usage.js";
import { unlessAborted } from "../unless-aborted.js";
import { imagePinsOf } from "./image-pins.js";
import { Inputs } from "./inputs.js";
import type { ProviderWatch } from "./provider-watch.js";
import type { RolloutGroup, RunSpec } from "./run-spec.js";

/** The error codes that are worth a retry. Other infrastructure failures would only recur. */
const RETRIED = [
  "engine_failed",
  "sandbox_lost",
  "model_failed",
  "server_lost",
  "at_capacity",
  "image_missing",
  "internal",
];

/** A rollout that outlives this many holders may be what kills them, so its retries count from then on. */
const EXCUSED_LOSSES = 3;

export type QueuedRollout = Pick<
  Rollout,
  "id" | "task" | "taskId" | "status" | "group" | "variant" | "tries" | "usage"
>;

/** One team to be played, and where its results go. */
export interface TeamJob {
  /** Where its results, attempts and events go. */
  store: Store;
  /** All of the team's rollouts. Those without a result are played. */
  rollouts: readonly QueuedRollout[];
  /** The calls that wait for input, by rollout id. An entry exists while its rollout plays. */
  inputs: Map<string, Inputs>;
  signal: AbortSignal;
  onRollout(rollout: Rollout): void;
  onUsage?(usage: Usage): void;
  /** Called when the store or the machine has failed, so that continuing would lose more work. It must abort the signal. */
  onBreak(error: unknown): void;
}

/** Plays a run's teams on this machine. It builds each task once, and retries after infrastructure failures. */
export class TeamRunner {
  readonly #builds = new Map<string, Promise<BuiltTask>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly run: string,
    private readonly spec: Pick<RunSpec, "reuse" | "retries">,
    private readonly providers: ProviderWatch,
    private readonly enginePatienceMs: number,
  ) {}

  /** Keeps an agent's container ready, from `start` on, while a task has more rollouts to come. */
  warmer(group: RolloutGroup): Disposable & { start(): void } {
    let [hold, isOver] = [undefined as Disposable | undefined, false];
    return {
      start: () =>
        void this.#build(group).then(
          (built) => {
            if (!isOver) hold ??= this.runtime.pool.hold(agentContainerOf(built));
          },
          () => {},
        ),
      [Symbol.dispose]: () => {
        isOver = true;
        hold?.[Symbol.dispose]();
      },
    };
  }

  /** If the run's provider is given up on, the team's rollouts stay without a result. */
  async play(group: RolloutGroup, job: TeamJob): Promise<void> {
    if (this.providers.gaveUp) return;
    const team = new Team(group.plan, this.run);
    await Promise.all(
      job.rollouts.map(
        (rollout, index) => isOpen(rollout) && this.#playRollout(group, job, team, index).catch(job.onBreak),
      ),
    );
  }

  /** A task that cannot build fails once, and all its rollouts share that failure. */
  #build({ plan, agent }: RolloutGroup): Promise<BuiltTask> {
    const layer =
      typeof agent === "object" && !isAgentObject(agent) && "preset" in agent ? layerOf(agent) : undefined;
    const key = `${plan.id} ${layer?.package}`;
    const pins = imagePinsOf(this.runtime.store.trace, this.run);
    const build =
      this.#builds.get(key) ?? buildTask(this.runtime, plan, { reuse: this.spec.reuse, layer, pins });
    this.#builds.set(key, build);
    return build;
  }

  async #playRollout(rolloutGroup: RolloutGroup, job: TeamJob, team: Team, index: number): Promise<void> {
    const { agent, variant } = rolloutGroup;
    const { store, signal } = job;
    const {
      id,
      task,
      taskId,
      group,
      variant: labels,
      tries: earlier = 0,
    } = job.rollouts[index] as QueuedRollout;
    let { usage } = job.rollouts[index] as QueuedRollout;
    const model = modelOf(agent);
    const record = async (rollout: Rollout, type: string, more?: object) => {
      await store.runs.update(this.run, rollout, type, more);
      job.onRollout(rollout);
    };
    const started = performance.now();
    const losses = () => backendInUse(this.runtime.engine)?.losses ?? 0;
    const lossesAtFirst = losses();
    // Tries on a worker that was lost do not count against the retries.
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
        ...(model && { model }),
        ...(usage && { usage }),
      };
      store.trace.add(id, "rollout.started", { tries });
      await record(running, "dispatch.scheduled", { tries });
      const inputs = new Inputs((pending) =>
        (pending.length > 0
          ? record({ ...running, status: "need_input", pending }, "dispatch.need_input")
          : record(running, "dispatch.resumed")
        ).catch(job.onBreak),
      );
      job.inputs.set(id, inputs);
      const lossesBefore = losses();
      const agentName = `agent-${index + 1}`;
      const outcome: Outcome = await unlessAborted(this.#build(rolloutGroup), signal).then(
        (built) =>
          playRollout(built, {
            subject: id,
            store,
            team,
            agentName,
            agent,
            variant,
            onSuspend: inputs.wait,
            waits: this.providers,
            warn: (text) => this.providers.warn(text),
            signal,
          }),
        (error) => ungraded(failureOf(error)),
      );
      if (job.inputs.get(id) === inputs) job.inputs.delete(id);
      if (outcome.usage) job.onUsage?.(outcome.usage);
      usage = outcome.usage ? added(outcome.usage, usage) : usage;
      const { error } = outcome;
      // What it has spent is kept for when it is played again.
      const requeue = () =>
        store.runs.update(this.run, { ...running, status: "queued", usage }, "dispatch.requeued");
      if (error && signal.aborted) return outcome.usage && requeue().catch(() => {});
      const isOurs = error?.blame === "infrastructure";
      const lostHolder = losses() > lossesBefore && lossesBefore - lossesAtFirst < EXCUSED_LOSSES;
      if (isOurs && ((await this.#isExcused(error, signal)) || lostHolder)) excused++;
      if (isOurs && RETRIED.includes(error.code) && tries - excused <= this.spec.retries) {
        store.trace.add(this.run, "dispatch.retrying", { rollout: id, error });
        // The engine may have lost an image, a registry may be back, or the holder may have died during a build.
        if (["engine_failed", "image_missing"].includes(error.code) || losses() > lossesBefore)
          this.#builds.clear();
        await sleep(backOffMs(tries - excused, { firstMs: 600 }), undefined, { signal });
        continue;
      }
      if (this.providers.stopsFor(error, group)) return requeue();
      const status = !error ? "success" : error.code === "input_timeout" ? "blocked" : "failed";
      store.trace.add(id, "rollout.finished", { status, error });
      const seconds = Math.round(performance.now() - started) / 1000;
      return record(
        { ...running, ...outcome, ...(model && { model }), usage, status, seconds },
        "dispatch.completed",
      );
    }
  }

  /** Whether the whole machine failed, which uses up no retry. It waits for an engine that is down, and throws on a full disk. */
  async #isExcused({ code, message }: Failure, signal: AbortSignal): Promise<boolean> {
    if (code === "store_failed" || /no space left on device/i.test(message)) {
      this.#builds.clear();
      throw new ProctorError(code as ProctorError["code"], message, { blame: "infrastructure" });
    }
    const { engine } = this.runtime;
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
