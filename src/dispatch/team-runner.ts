import { setTimeout as sleep } from "node:timers/promises";
import { layerOf } from "../agent/presets/index.js";
import { isAgentObject, modelOf } from "../agent/spec.js";
import { backOffMs } from "../back-off.js";
import { type Failure, failureOf, ProctorError } from "../errors.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { type Outcome, playRollout } from "../rollout/rollout.js";
import type { Runtime } from "../rollout/runtime.js";
import { backendInUse } from "../sandbox/backends/index.js";
import { type BuiltTask, buildTask, forPlan } from "../session/built-task.js";
import { isBuilt, type Question } from "../session/question.js";
import { agentContainerOf } from "../session/task-sandbox.js";
import { Team } from "../session/team.js";
import { type Rollout, ungraded } from "../store/records.js";
import { isOpen } from "../store/rollout-rows.js";
import type { Store } from "../store/store.js";
import type { Usage } from "../store/usage.js";
import { withRow } from "../task/rows/choose-row.js";
import type { RawRow } from "../task/rows/row.js";
import { unlessAborted } from "../unless-aborted.js";
import { QUESTION_SHARE, shareOf } from "./admission.js";
import { imagePinsOf } from "./image-pins.js";
import { Inputs } from "./inputs.js";
import type { ProviderWatch } from "./provider-watch.js";
import { RolloutRecord } from "./rollout-record.js";
import { isQuestion, type RolloutGroup, type RunSpec } from "./run-spec.js";
import { gradeStoredWork, isWorthNoting, keepSystem, workToRegrade } from "./stored-work.js";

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

/** One team to be played, and where its results go. */
export interface TeamJob {
  /** Where its results, attempts and events go. */
  store: Store;
  /** All of the team's rollouts. Those without a result are played. */
  rollouts: readonly Rollout[];
  /** The row that it plays, if its task has rows. */
  row?: RawRow;
  /** The calls that wait for input, by rollout id. An entry exists while its rollout plays. */
  inputs: Map<string, Inputs>;
  signal: AbortSignal;
  onRollout(rollout: Rollout): void;
  onUsage?(usage: Usage): void;
  /** Called when the store or the machine has failed, so that continuing would lose more work. It must abort the signal. */
  onBreak(error: unknown): void;
}

const installedFor = ({ agent }: RolloutGroup) =>
  typeof agent === "object" && !isAgentObject(agent) && "preset" in agent ? layerOf(agent) : undefined;

const buildKeyOf = (group: RolloutGroup) =>
  `${group.plan.id} ${installedFor(group)?.package} ${isQuestion(group)}`;

/** Plays a run's teams on this machine. It builds each task once, and retries after infrastructure failures. */
export class TeamRunner {
  readonly #builds = new Map<string, Promise<BuiltTask>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly run: string,
    private readonly spec: Pick<RunSpec, "reuse" | "retries" | "keepSnapshots" | "regrade">,
    private readonly providers: ProviderWatch,
    private readonly enginePatienceMs: number,
  ) {}

  /** The fraction of the machine that each of a group's rollouts reserves. */
  shareOf(group: RolloutGroup): number {
    return isQuestion(group) ? QUESTION_SHARE : shareOf(group.task, this.runtime.engine.info);
  }

  /** Is told the group of each team that starts. From a task's second team on, it keeps an agent's container ready. */
  warmer(): Disposable & { note(group: RolloutGroup): void } {
    let current: { key: string; teams: number; hold?: Disposable } | undefined;
    const end = () => {
      current?.hold?.[Symbol.dispose]();
      current = undefined;
    };
    const note = (group: RolloutGroup) => {
      if (current?.key !== buildKeyOf(group)) end();
      current ??= { key: buildKeyOf(group), teams: 0 };
      const noted = current;
      if (++noted.teams !== 2 || this.spec.regrade) return;
      void this.#build(group).then(
        (built) => {
          if (current === noted && isBuilt(built))
            noted.hold = this.runtime.pool.hold(agentContainerOf(built));
        },
        () => {},
      );
    };
    return { note, [Symbol.dispose]: end };
  }

  /** If the run's provider is given up on, the team's rollouts stay without a result. */
  async play(group: RolloutGroup, job: TeamJob): Promise<void> {
    if (this.providers.gaveUp) return;
    const plan = job.row ? this.runtime.compile(withRow(group.task, job.row)) : group.plan;
    const team = new Team(plan, this.run);
    await Promise.all(
      job.rollouts.map(
        (rollout, index) =>
          isOpen(rollout) && this.#playRollout(group, job, { plan, team, index }).catch(job.onBreak),
      ),
    );
  }

  /** A task that cannot build fails once, and all its rollouts share that failure. */
  #build(group: RolloutGroup): Promise<BuiltTask | Question> {
    const { plan } = group;
    if (isQuestion(group)) return Promise.resolve({ plan, host: this.runtime });
    const [key, layer] = [buildKeyOf(group), installedFor(group)];
    const pins = imagePinsOf(this.runtime.store.trace, this.run);
    const build =
      this.#builds.get(key) ?? buildTask(this.runtime, plan, { reuse: this.spec.reuse, layer, pins });
    this.#builds.set(key, build);
    return build;
  }

  async #playRollout(
    group: RolloutGroup,
    job: TeamJob,
    { plan, team, index }: { plan: SandboxTaskPlan; team: Team; index: number },
  ): Promise<void> {
    const { store, signal } = job;
    const record = new RolloutRecord(job, this.run, job.rollouts[index] as Rollout, {
      plan,
      model: modelOf(group.agent),
    });
    const started = performance.now();
    const losses = () => backendInUse(this.runtime.engine)?.losses ?? 0;
    const lossesAtFirst = losses();
    // Tries before this process took the rollout do not count against the retries.
    for (let spent = 1; !signal.aborted; spent++) {
      await record.begin();
      const lossesBefore = losses();
      const outcome = await unlessAborted(this.#build(group), signal)
        .then((built) =>
          this.#try(forPlan(built, plan), group, job, record, { team, agentName: `agent-${index + 1}` }),
        )
        .catch((error): Outcome => ungraded(failureOf(error)));
      const { error } = outcome;
      if (error && signal.aborted) return record.hasSpent ? record.requeue().catch(() => {}) : undefined;
      const isOurs = error?.blame === "infrastructure";
      const lostHolder = losses() > lossesBefore && lossesBefore - lossesAtFirst < EXCUSED_LOSSES;
      if (isOurs && ((await this.#isExcused(error, signal)) || lostHolder)) spent--;
      if (isOurs && RETRIED.includes(error.code) && spent <= this.spec.retries) {
        store.trace.add(this.run, "dispatch.retrying", { rollout: record.id, error });
        record.noteFailedTry(error, outcome.attempt);
        // The engine may have lost an image, a registry may be back, or the holder may have died during a build.
        if (["engine_failed", "image_missing"].includes(error.code) || losses() > lossesBefore)
          this.#builds.clear();
        await sleep(backOffMs(spent, { firstMs: 600 }), undefined, { signal });
        continue;
      }
      if (this.providers.stopsFor(error, record.state.group)) return record.requeue();
      return record.finish(outcome, Math.round(performance.now() - started) / 1000);
    }
  }

  /** Plays the agent and grades its work. If the work is stored already, it is only graded. */
  async #try(
    built: BuiltTask | Question,
    { agent, variant }: RolloutGroup,
    job: TeamJob,
    record: RolloutRecord,
    who: { team: Team; agentName: string },
  ): Promise<Outcome> {
    const { store, signal } = job;
    const { id, state } = record;
    const session = { subject: id, store, signal, ...who };
    if (state.regradeOf && !state.submitted)
      await record.takeOver(await workToRegrade(store, state, built.plan));
    if (record.state.submitted) return gradeStoredWork(this.runtime, built, record.state, session);

    const inputs = new Inputs((pending) => record.waitFor(pending).catch(job.onBreak));
    job.inputs.set(id, inputs);
    const outcome = await playRollout(built, {
      ...{ ...session, agent, variant, onSuspend: inputs.wait, waits: this.providers },
      warn: (text) => this.providers.warn(text),
      beforeCapture: async (played) => {
        if (this.spec.keepSnapshots) record.keep(await keepSystem(this.runtime, played));
      },
      onSubmitted: async (work, played) => {
        if (isWorthNoting(built.plan, record.state, work.isLive)) await record.submit(work, played);
      },
    });
    if (job.inputs.get(id) === inputs) job.inputs.delete(id);
    if (outcome.usage) job.onUsage?.(outcome.usage);
    record.spend(outcome.usage);
    return outcome;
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
