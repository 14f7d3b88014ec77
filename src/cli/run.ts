import { readFileSync } from "node:fs";
import { parse } from "yaml";
import { type AgentSpec, expanded } from "../agent/spec.js";
import { decodeText } from "../decode-text.js";
import type { AgentFailures } from "../dispatch/counted-scores.js";
import type { Watch } from "../dispatch/run-spec.js";
import { messageOf, ProctorError } from "../errors.js";
import type { Proctor } from "../proctor.js";
import { engineUnlessFleet, withProctor } from "./control-plane.js";
import { type CommonOptions, loadAllAndWarn } from "./load-tasks.js";
import { exitCodeOf, note, print, printJson } from "./output.js";
import { Progress } from "./progress.js";
import { describeRun } from "./run-report.js";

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

/** Starts or resumes a run, shows its progress, and prints its result. */
function follow(
  json: boolean | undefined,
  start: (proctor: Proctor, watch: Watch) => Promise<string>,
): Promise<void> {
  const progress = new Progress();
  return withProctor(
    async (proctor, signal) => {
      const id = await start(proctor, { onRollout: (rollout) => progress.update(rollout), signal });
      const ending = proctor.runs.result(id).finally(() => progress.stop());
      const { summary } = await Promise.race([proctor.runs.state(id), ending]);
      note(`Started ${id}.`);
      progress.start(summary.rollouts, summary.rollouts - summary.unfinished);
      const result = await ending;
      if (json) printJson(result);
      else print(describeRun(result));
      process.exitCode = exitCodeOf(result.rollouts);
    },
    { log: (line) => progress.log(line), ...engineUnlessFleet(), patience: Number.POSITIVE_INFINITY },
  );
}

export async function run(locations: string[], options: Options): Promise<void> {
  const stops = given({
    max_attempts: options.maxAttempts,
    target_score: options.targetScore,
    timeout: options.timeLimit,
  });
  const set = [...(options.set ?? []), ...stops.map(([key, value]) => `agents.${key}=${value}`)];
  const tasks = await loadAllAndWarn(locations, { ...options, set });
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
    concurrency,
    reuse,
    retries,
    agentFailures: options.agentFailures,
    maxTokens,
    maxCost: options.runCost === undefined ? undefined : dollarsOf(options.runCost),
    timeout,
    id,
  };
  await follow(options.json, ({ runs }, watch) => runs.submit({ ...settings, ...watch }));
}

export async function resume(id: string, locations: string[], options: CommonOptions): Promise<void> {
  const tasks = await loadAllAndWarn(locations, options);
  await follow(options.json, ({ runs }, watch) => runs.resume(id, { tasks, ...watch }).then(() => id));
}
