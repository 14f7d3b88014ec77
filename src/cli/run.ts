import { readFileSync } from "node:fs";
import { parse } from "yaml";
import { type AgentSpec, expanded } from "../agent/spec.js";
import { decodeText } from "../decode-text.js";
import type { AgentFailures } from "../dispatch/counted-scores.js";
import type { RunSpec } from "../dispatch/run-spec.js";
import { messageOf, ProctorError } from "../errors.js";
import type { Proctor } from "../proctor.js";
import type { Task } from "../task/task.js";
import { follow } from "./follow.js";
import { type CommonOptions, loadAllAndWarn } from "./load-tasks.js";
import { note } from "./output.js";
import { Progress } from "./progress.js";

interface Options extends CommonOptions {
  agent?: string;
  agentCommand?: string;
  agentOption?: string[];
  model?: string;
  baseUrl?: string;
  maxSteps?: number;
  maxTokens?: number;
  systemPrompt?: string;
  variant?: string[];
  repeat?: number;
  keepSnapshots?: boolean;
  concurrency?: number;
  reuse?: boolean;
  retries?: number;
  agentFailures?: AgentFailures;
  runTokens?: number;
  runCost?: string;
  prices?: string;
  runTimeout?: number;
  id?: string;
  maxAttempts?: string;
  targetScore?: string;
  timeLimit?: string;
}

const given = (values: object) => Object.entries(values).filter(([, value]) => value !== undefined);

function pairsOf(flag: string, pairs: string[] = [], wrap = (value: string) => value): [string, unknown][] {
  return pairs.map((pair) => {
    const [key = "", value] = pair.split(/=(.*)/s);
    try {
      if (!key || value === undefined) throw new Error("write it as KEY=VALUE");
      return [key, parse(wrap(value), { prettyErrors: false })];
    } catch (error) {
      throw new ProctorError("bad_request", `${flag} ${pair}: ${messageOf(error)}.`);
    }
  });
}

function readPrices(file: string): unknown {
  try {
    return parse(decodeText(readFileSync(file), file), { prettyErrors: false });
  } catch (error) {
    throw new ProctorError("bad_request", `--prices ${file}: ${messageOf(error)}.`);
  }
}

function dollarsOf(text: string): number {
  const dollars = Number(text.replace(/^\$/, ""));
  if (dollars > 0 && Number.isFinite(dollars)) return dollars;
  throw new ProctorError(
    "bad_request",
    `--run-cost must be a number of dollars above 0, such as 2.50, not "${text}".`,
  );
}

function agentOf({
  agent,
  agentCommand: command,
  agentOption,
  model,
  baseUrl,
  maxSteps,
  maxTokens,
  systemPrompt,
  prices,
}: Options): AgentSpec | undefined {
  const settings = [
    ...given({
      command,
      model,
      baseUrl,
      maxSteps,
      maxTokens,
      systemPrompt,
      prices: prices && readPrices(prices),
    }),
    ...pairsOf("--agent-option", agentOption),
  ];
  if (settings.length === 0) return agent;
  if (agent === "oracle" || agent === "none")
    throw new ProctorError("bad_request", `The agent ${agent} has no setting ${settings[0]?.[0]}.`);
  return { ...(expanded(agent) as object), ...Object.fromEntries(settings) } as AgentSpec;
}

export async function run(locations: string[], options: Options, progress: Progress): Promise<void> {
  const stops = given({
    max_attempts: options.maxAttempts,
    target_score: options.targetScore,
    timeout: options.timeLimit,
  });
  const set = [...(options.set ?? []), ...stops.map(([key, value]) => `agents.${key}=${value}`)];
  const tasks = await progress.whileLoading((onProgress) =>
    loadAllAndWarn(locations, { ...options, set, onProgress }),
  );
  const variants =
    options.variant &&
    Object.fromEntries(
      pairsOf("--variant", options.variant, (list) => (list.startsWith("[") ? list : `[${list}]`)),
    );
  const { repeat, concurrency, reuse, retries, runTokens: maxTokens, runTimeout: timeout, id } = options;
  const settings = {
    tasks,
    agent: agentOf(options),
    variants,
    repeat,
    limit: options.limit,
    keepSnapshots: options.keepSnapshots,
    concurrency,
    reuse,
    retries,
    agentFailures: options.agentFailures,
    maxTokens,
    maxCost: options.runCost === undefined ? undefined : dollarsOf(options.runCost),
    timeout,
    id,
  };
  await follow(progress, options.json, ({ runs }, watch) => runs.submit({ ...settings, ...watch }));
}

/** Says what a resume would not do that the user may expect of it. It returns whether there is anything to play. */
async function explainResume(
  { store, runs }: Proctor,
  id: string,
  tasks: Task[],
  retryFailed = false,
): Promise<boolean> {
  const { spec } = await store.runs.find<RunSpec>(id);
  const stored = new Set(spec.tasks.map((task) => task.id));
  const changed = tasks.find((task) => !stored.has(task.id));
  if (changed)
    note(
      `warning: ${changed.name} is not as the run stored it, and a resume uses the stored task. To grade with the new one, use \`proctor regrade ${id}\`.`,
    );
  const { failures, blocked, cancelled, unfinished } = (await runs.state(id, { tasks: 0 })).summary;
  const retriable = failures.grader + failures.task + failures.infrastructure + blocked;
  if (unfinished + cancelled > 0 || (retryFailed && retriable > 0)) return true;
  note(
    retryFailed
      ? `There is nothing to retry: every rollout of ${id} has a score, or a failure that is the agent's.`
      : `There is nothing to resume: every rollout of ${id} has a result. ${retriable} failed through no fault of the agent, and \`proctor resume ${id} --retry-failed\` plays such rollouts again.`,
  );
  return false;
}

export async function resume(
  id: string,
  locations: string[],
  options: CommonOptions & { retryFailed?: boolean; runTokens?: number; runCost?: string },
): Promise<void> {
  const { retryFailed, runTokens: maxTokens, runCost } = options;
  const maxCost = runCost === undefined ? undefined : dollarsOf(runCost);
  const tasks = await loadAllAndWarn(locations, options);
  await follow(new Progress(), options.json, async (proctor, watch) => {
    const { finishedAt } = await proctor.store.runs.find(id);
    if ((await explainResume(proctor, id, tasks, retryFailed)) || !finishedAt)
      await proctor.runs.resume(id, { tasks, retryFailed, maxTokens, maxCost, ...watch });
    return id;
  });
}
