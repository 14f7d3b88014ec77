import { setMaxListeners } from "node:events";
import pLimit from "p-limit";
import { z } from "zod";
import { AgentSpec, checkAgent } from "../agent/agent.js";
import { failure, failureOf, ProctorError } from "../errors.js";
import { type BuiltTask, buildTask } from "../image/built-task.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { type Outcome, playRollout } from "../rollout/rollout.js";
import type { Services } from "../rollout/services.js";
import { Team } from "../rollout/team.js";
import { type Rollout, ungraded } from "../store/records.js";
import { parseInput } from "../task/explain-issue.js";
import type { Task } from "../task/task.js";
import { unlessAborted } from "../unless-aborted.js";
import { type Summary, summarize } from "./summary.js";

const RunSettings = z.object({
  agent: AgentSpec,
  id: z
    .string()
    .regex(/^\w[\w.-]{0,99}$/, "must be up to 100 letters, digits, dots, dashes and underscores")
    .optional(),
  repeat: z.int().min(1).default(1),
  concurrency: z.int().min(1).max(LIMITS.liveSandboxes).optional(),
});

export interface RunOptions extends z.input<typeof RunSettings> {
  tasks: readonly Task[];
  /** Called whenever a rollout starts or ends. */
  onRollout?(rollout: Rollout): void;
  /** Aborting ends the run's containers. Its unfinished rollouts are `cancelled`. */
  signal?: AbortSignal;
}

export interface RunResult {
  id: string;
  rollouts: Rollout[];
  summary: Summary;
}

const CANCELLED = ungraded(failure("cancelled", "The run was cancelled."));

/** One team for each repeat of each task, and one rollout for each of its agents. */
function plan(tasks: readonly Task[], repeat: number): { task: Task; rollouts: Rollout[] }[] {
  if (tasks.length === 0) throw new ProctorError("bad_request", "A run needs at least one task.");
  if (countRollouts(tasks, repeat) > LIMITS.rolloutsPerRun) {
    throw new ProctorError(
      "too_large",
      `A run has at most ${LIMITS.rolloutsPerRun.toLocaleString("en")} rollouts.`,
    );
  }
  const queued = ({ name, id }: Task): Rollout => ({
    id: newId("rollout"),
    task: name,
    taskId: id,
    status: "queued",
    score: null,
  });
  return tasks.flatMap((task) =>
    Array.from({ length: repeat }, () => ({
      task,
      rollouts: Array.from({ length: task.config.agents.count }, () => queued(task)),
    })),
  );
}

export function countRollouts(tasks: readonly Task[], repeat: number): number {
  return repeat * tasks.reduce((count, { config }) => count + config.agents.count, 0);
}

/** Plays every task `repeat` times. The run is written down before its first rollout starts. */
export async function dispatchRun(services: Services, options: RunOptions): Promise<RunResult> {
  const { store, engine } = services;
  const { id = newId("run"), agent, repeat, concurrency } = parseInput(RunSettings, options);
  for (const task of options.tasks) checkAgent(agent, task);
  const planned = plan(options.tasks, repeat);
  const spec = { agent, repeat, concurrency, tasks: options.tasks.map(({ id, name }) => ({ id, name })) };
  await store.createRun(
    id,
    spec,
    planned.flatMap(({ rollouts }) => rollouts),
  );

  // A result that cannot be stored stops the run: going on would only lose more.
  const broken = new AbortController();
  const signal = AbortSignal.any([broken.signal, ...(options.signal ? [options.signal] : [])]);
  setMaxListeners(0, signal);
  const builds = new Map<string, Promise<BuiltTask>>();
  const formTeam = async (task: Task): Promise<Team> => {
    signal.throwIfAborted();
    const build = builds.get(task.id) ?? buildTask(services, task);
    builds.set(task.id, build);
    return new Team(await unlessAborted(build, signal), id);
  };
  const record = async (rollout: Rollout, event: string): Promise<Rollout> => {
    try {
      store.trace.add(rollout.id, event, { status: rollout.status, error: rollout.error });
      await store.updateRollout(rollout);
      options.onRollout?.(rollout);
    } catch (error) {
      broken.abort(error);
    }
    return rollout;
  };

  const play = async (rollout: Rollout, forming: Promise<Team>): Promise<Rollout> => {
    const started = performance.now();
    if (!signal.aborted) await record({ ...rollout, status: "running" }, "rollout.started");
    const outcome: Outcome = await forming.then(
      (team) => playRollout(services, { member: team.join(rollout.id), agent, signal }),
      (error) => ungraded(failureOf(error)),
    );
    const seconds = Math.round(performance.now() - started) / 1000;
    const status = outcome.score !== null ? "success" : signal.aborted ? "cancelled" : "failed";
    return record(
      { ...rollout, ...(status === "cancelled" ? CANCELLED : outcome), status, seconds },
      "rollout.finished",
    );
  };

  // A team's agents must work at the same time, so teams are admitted whole.
  const largest = options.tasks.reduce((most, { config }) => Math.max(most, config.agents.count), 1);
  const teamsAtOnce = Math.max(1, Math.floor((concurrency ?? 2 * engine.info.cpus) / largest));
  const teams = await pLimit(teamsAtOnce).map(planned, ({ task, rollouts }) => {
    const forming = formTeam(task);
    forming.catch(() => {});
    return Promise.all(rollouts.map((rollout) => play(rollout, forming)));
  });
  const rollouts = teams.flat();
  broken.signal.throwIfAborted();
  await store.finishRun(id);
  return { id, rollouts, summary: summarize(rollouts) };
}
