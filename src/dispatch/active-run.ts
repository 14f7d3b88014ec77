import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { failureOf, ProctorError } from "../errors.js";
import type { Runtime } from "../rollout/runtime.js";
import type { Rollout } from "../store/records.js";
import type { Ending } from "../store/rollout-rows.js";
import { tokensIn } from "../store/usage.js";
import { RowReader } from "../task/rows/stored-rows.js";
import type { Admission } from "./admission.js";
import { CANCELLED, overBudget, PLAYED_OUT, pausedBy, spentBudget } from "./endings.js";
import type { Inputs } from "./inputs.js";
import { Layout } from "./layout.js";
import { ProviderWatch } from "./provider-watch.js";
import { type RolloutGroup, type RunSpec, variantsOf } from "./run-spec.js";
import { type TeamJob, TeamRunner } from "./team-runner.js";

const ENGINE_PATIENCE_MS = 120_000;
const HEARTBEAT_MS = 1000;
const TEAMS_AT_ONCE = 256;
/** So many rollouts may play whatever they are expected to cost. The first ones show what the others will. */
const UNBUDGETED = 4;
const BUDGET_POLL_MS = 100;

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
  /** The rollouts that have called a model in this process, and what they have cost so far. */
  readonly #sample = { rollouts: 0, cost: 0 };

  constructor(
    private readonly runtime: RunContext,
    readonly id: string,
    private readonly spec: RunSpec,
    groups: readonly RolloutGroup[],
    { queued, ...spent }: { queued: number; tokens: number; cost: number },
  ) {
    setMaxListeners(0, this.#stop.signal);
    this.#providers = new ProviderWatch(id, runtime.store.trace, runtime.log);
    this.#runner = new TeamRunner(runtime, id, spec, this.#providers, ENGINE_PATIENCE_MS);
    this.queued = queued;
    this.#spend(spent.tokens, spent.cost);
    this.done = this.#work(groups);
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

  /** Whether the dollars that are left cover more rollouts, beside those that are playing. */
  #canAfford(more: number): boolean {
    const [{ maxCost }, { rollouts, cost }] = [this.spec, this.#sample];
    if (maxCost === undefined || this.running < UNBUDGETED) return true;
    return rollouts > 0 && this.#spent.cost + ((this.running + more) * cost) / rollouts <= maxCost;
  }

  /** Stops the run, because continuing would lose more work. Stored results are kept, and the run can be resumed. */
  #break(error: unknown): void {
    if (!this.#stop.signal.aborted) this.#broken = error;
    this.stop();
  }

  async #work(groups: readonly RolloutGroup[]): Promise<void> {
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
    const ending = await this.#feed(groups, underWay).catch((error) => this.#break(error));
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

  /** Reads from the store, one at a time, the teams that have a rollout without a result. */
  async *#openTeams(groups: readonly RolloutGroup[]) {
    const { backlog, runs, trees } = this.runtime.store;
    const variants = variantsOf(this.spec).length;
    const layout = new Layout(
      this.spec,
      this.spec.tasks.map((_, index) => groups[index * variants]?.task.config.agents.count ?? 1),
    );
    let rows: { task: number; reader: RowReader } | undefined;
    for (let from = 0; ; ) {
      const open = await backlog.first(this.id, TEAMS_AT_ONCE, from);
      if (open.length === 0) return;
      for (const { position } of open) {
        if (position < from) continue;
        const place = layout.at(position);
        const { indexes, task } = place;
        from = place.position + place.size;
        if (task.rows && rows?.task !== indexes.task)
          rows = { task: indexes.task, reader: new RowReader(trees, task.rows) };
        yield {
          place,
          group: groups[indexes.task * variants + indexes.variant] as RolloutGroup,
          row: task.rows && (await rows?.reader.at(indexes.row)),
          rollouts: (await runs.rollouts(this.id, { cursor: String(place.position), limit: place.size }))
            .items,
        };
      }
    }
  }

  /** Starts each team as there is room. A team's agents must work at the same time, so it is admitted whole. */
  async #feed(groups: readonly RolloutGroup[], underWay: Set<Promise<unknown>>): Promise<Ending | undefined> {
    const { admission, store } = this.runtime;
    const { concurrency = Number.POSITIVE_INFINITY } = this.spec;
    const [lane, { signal }] = [{ load: 0 }, this.#stop];
    using warm = this.#runner.warmer();
    let groupStart = -1;
    for await (const { place, group, row, rollouts } of this.#openTeams(groups)) {
      const share = Math.min(this.#runner.shareOf(group), 1 / (this.spec.concurrency ?? 1));
      if (place.groupStart !== groupStart) {
        const about = { task: rollouts[0]?.task, group: rollouts[0]?.group, variant: group.variant };
        store.trace.add(this.id, "dispatch.decision.made", {
          ...about,
          concurrency: Math.min(concurrency, Math.floor(1 / share + 1e-9)),
        });
        groupStart = place.groupStart;
      }
      const open = rollouts.filter(({ status }) => status === "queued").length;
      while (this.running > 0 && this.running + open > concurrency) await Promise.race(underWay);
      while (!this.#canAfford(open)) await sleep(BUDGET_POLL_MS);
      await this.#providers.whenClear(signal);
      const release = await admission.admit(lane, share * open, signal);
      const spent = spentBudget(this.spec, this.#spent);
      if (spent || this.#providers.gaveUp) {
        release();
        return spent;
      }
      warm.note(group);
      this.queued -= open;
      this.running += open;
      const playing = this.#playTeam(group, { rollouts, row })
        .catch((error) => this.#break(error))
        .finally(() => {
          this.running -= open;
          underWay.delete(playing);
          release();
        });
      underWay.add(playing);
    }
    return undefined;
  }

  #playTeam(group: RolloutGroup, { rollouts, row }: Pick<TeamJob, "rollouts" | "row">): Promise<void> {
    const { store, inputs } = this.runtime;
    let unsampled = rollouts.length;
    return this.#runner.play(group, {
      ...{ store, rollouts, row, inputs, signal: this.#stop.signal },
      onRollout: (rollout) => {
        for (const watcher of this.watchers) watcher(rollout);
      },
      onUsage: (usage) => {
        this.#spend(tokensIn(usage), usage.cost);
        this.#sample.rollouts += unsampled;
        this.#sample.cost += usage.cost ?? 0;
        unsampled = 0;
      },
      onBreak: (error) => this.#break(error),
    });
  }
}
