import { setMaxListeners } from "node:events";
import { failureOf, ProctorError } from "../errors.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { Brief, Ending } from "../store/rollout-rows.js";
import { tokensIn } from "../store/usage.js";
import { type Admission, shareOf } from "./admission.js";
import { CANCELLED, overBudget, PLAYED_OUT, pausedBy, spentBudget } from "./endings.js";
import type { Inputs } from "./inputs.js";
import { ProviderWatch } from "./provider-watch.js";
import type { RolloutGroup, RunSpec } from "./run-spec.js";
import { TeamRunner } from "./team-runner.js";

const ENGINE_PATIENCE_MS = 120_000;
const HEARTBEAT_MS = 1000;

export interface RunContext extends Runtime {
  admission: Admission;
  /** The calls that wait for input, by rollout id. An entry exists while its rollout plays. */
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
  readonly #runner: TeamRunner;
  #ending: Ending | undefined;
  #broken: unknown;
  readonly #providers: ProviderWatch;
  readonly #spent = { tokens: 0, cost: 0 };

  constructor(
    private readonly runtime: RunContext,
    readonly id: string,
    private readonly spec: RunSpec,
    groups: readonly RolloutGroup[],
    rollouts: readonly Brief[],
  ) {
    setMaxListeners(0, this.#stop.signal);
    this.#providers = new ProviderWatch(id, runtime.store.trace, runtime.log);
    this.#runner = new TeamRunner(runtime, id, spec, this.#providers, ENGINE_PATIENCE_MS);
    this.queued = rollouts.filter(({ status }) => status === "queued").length;
    for (const rollout of rollouts) this.#spend(rollout.tokens, rollout.cost);
    this.done = this.#work(groups, rollouts);
  }

  /** Removes its containers. Unfinished rollouts get the given ending, or stay queued if there is none. */
  stop(ending?: Ending): void {
    if (!this.#stop.signal.aborted) this.#ending = ending;
    this.#stop.abort();
  }

  #spend(tokens: number, cost = 0): void {
    this.#spent.tokens += tokens;
    this.#spent.cost += cost;
  }

  /** Stops the run, because continuing would lose more work. Stored results are kept, and the run can be resumed. */
  #break(error: unknown): void {
    if (!this.#stop.signal.aborted) this.#broken = error;
    this.stop();
  }

  async #work(groups: readonly RolloutGroup[], rollouts: readonly Brief[]): Promise<void> {
    const { store, pool } = this.runtime;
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
    const ending = await this.#feed(groups, rollouts, underWay).catch((error) => this.#break(error));
    await Promise.all(underWay);
    await pool.trim(new Set(groups.map(({ task }) => task.id)));
    clearInterval(heartbeat);
    clearTimeout(deadline);
    const { gaveUp } = this.#providers;
    await store.runs
      .release(
        this.id,
        this.#stop.signal.aborted ? this.#ending : gaveUp ? pausedBy(gaveUp) : ending || PLAYED_OUT,
      )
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
    groups: readonly RolloutGroup[],
    rollouts: readonly Brief[],
    underWay: Set<Promise<unknown>>,
  ): Promise<Ending | undefined> {
    const { admission, engine, store } = this.runtime;
    const { concurrency = Number.POSITIVE_INFINITY, repeat } = this.spec;
    const [lane, { signal }] = [{ load: 0 }, this.#stop];
    let position = 0;
    for (const group of groups) {
      const { count } = group.task.config.agents;
      const share = Math.min(shareOf(group.task, engine.info), 1 / (this.spec.concurrency ?? 1));
      const about = { task: group.task.name, group: rollouts[position]?.group, variant: group.variant };
      store.trace.add(this.id, "dispatch.decision.made", {
        ...about,
        concurrency: Math.min(concurrency, Math.floor(1 / share + 1e-9)),
      });
      using warm = this.#runner.warmer(group);
      for (let round = 0; round < repeat; round++, position += count) {
        const team = rollouts.slice(position, position + count);
        const open = team.filter(({ status }) => status === "queued").length;
        if (open === 0) continue;
        while (this.running > 0 && this.running + open > concurrency) await Promise.race(underWay);
        await this.#providers.whenClear(signal);
        const release = await admission.admit(lane, share * open, signal);
        const spent = spentBudget(this.spec, this.#spent);
        if (spent || this.#providers.gaveUp) {
          release();
          return spent;
        }
        if (round === 1) warm.start();
        this.queued -= open;
        this.running += open;
        const playing = this.#playTeam(group, team)
          .catch((error) => this.#break(error))
          .finally(() => {
            this.running -= open;
            underWay.delete(playing);
            release();
          });
        underWay.add(playing);
      }
    }
    return undefined;
  }

  async #playTeam(group: RolloutGroup, team: readonly Brief[]): Promise<void> {
    const { store, inputs } = this.runtime;
    // A rollout that was played before carries on its count of tries and what it has spent.
    const rollouts = await Promise.all(
      team.map((brief) => (brief.tokens > 0 ? store.runs.rollout(brief.id) : brief)),
    );
    return this.#runner.play(group, {
      ...{ store, rollouts, inputs, signal: this.#stop.signal },
      onRollout: (rollout) => {
        for (const watcher of this.watchers) watcher(rollout);
      },
      onUsage: (usage) => this.#spend(tokensIn(usage), usage.cost),
      onBreak: (error) => this.#break(error),
    });
  }
}
