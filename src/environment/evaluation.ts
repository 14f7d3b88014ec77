import pLimit from "p-limit";
import { z } from "zod";
import { failureOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { type RunningScenario, startScenario } from "../grading/local-scenario.js";
import { startRemoteScenario } from "../grading/remote-scenario.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { type Grade, ungraded } from "../store/records.js";
import type { Definition } from "../tools/definition.js";
import { Instance } from "../tools/instance.js";
import type { Args } from "../tools/tool.js";
import { combinationsOf, type Variant, type Variants } from "../variants.js";

export interface StartOptions<Context> {
  /** In place of the environment's. */
  context?: Context;
  variant?: Variant;
  signal?: AbortSignal;
}

/** One rollout of a scenario: a prompt, tools, and in the end a reward. */
export class Evaluation<Context = unknown> extends Instance<Context> {
  prompt = "";
  variant: Variant = {};
  answer: string | undefined;
  /** Set by `submit`. */
  grade: Grade | undefined;
  #scenario: RunningScenario | undefined;
  #hasSubmitted = false;

  /** @internal */
  async begin(name: string | undefined, args: Args, signal?: AbortSignal): Promise<void> {
    await this.connect(signal);
    if (name === undefined) return;
    const local = this.definition.scenarios.get(name.replace(`${this.definition.name}:`, ""));
    this.#scenario = await (local
      ? startScenario(local, args, this)
      : startRemoteScenario(this, name, args, { signal }));
    this.prompt = this.#scenario.prompt;
  }

  get hasScenario(): boolean {
    return this.#scenario !== undefined;
  }

  /** Null until an answer is submitted, and if the grading failed. */
  get reward(): number | null {
    return this.grade?.score ?? null;
  }

  /** Has the scenario grade an answer, which it does once. */
  async submit(answer?: string | null): Promise<Grade> {
    if (!this.#scenario)
      throw new ProctorError("bad_request", "This task has no scenario, so nothing can grade it.");
    if (this.#hasSubmitted) throw new ProctorError("conflict", "An answer has been submitted already.");
    this.#hasSubmitted = true;
    this.answer = answer ?? "";
    this.grade = await this.#scenario.grade(this.answer);
    return this.grade;
  }

  /** Runs the scenario's `finally` blocks, and closes the connections. */
  override async close(): Promise<void> {
    try {
      await this.#scenario?.close?.();
    } finally {
      this.isOver = true;
      await super.close();
    }
  }
}

/** A scenario with its arguments. It can be started any number of times. */
export class ScenarioTask<Context = unknown> {
  /** @internal */
  constructor(
    /** @internal */
    readonly definition: Definition,
    readonly scenario: string | undefined,
    readonly args: Args,
  ) {}

  /** The same with more arguments. */
  with(args: Args): ScenarioTask<Context> {
    return new ScenarioTask(this.definition, this.scenario, { ...this.args, ...args });
  }

  /**
   * @example
   * await using rollout = await task.start();
   * const { score } = await rollout.submit(await ask(rollout.prompt));
   */
  async start({ context, variant = {}, signal }: StartOptions<Context> = {}): Promise<Evaluation<Context>> {
    const evaluation = new Evaluation(this.definition, context);
    evaluation.variant = variant;
    try {
      await evaluation.begin(this.scenario, structuredClone(this.args), signal);
      return evaluation;
    } catch (error) {
      await evaluation.close();
      throw error;
    }
  }
}

const Counts = z.object({ group: z.int().min(1).default(1), concurrency: z.int().min(1).default(8) });

export interface EvaluateOptions<Context> extends Omit<StartOptions<Context>, "variant"> {
  /** Each list is tried in every combination with the others. */
  variants?: Variants;
  /** Rollouts of each task and variant. */
  group?: number;
  /** 8 unless given. */
  concurrency?: number;
}

export interface EvaluationResult extends Grade {
  scenario: string | undefined;
  args: Args;
  variant: Variant;
  /** Shared by the rollouts of one task and variant. */
  group: string;
  answer?: string;
}

/**
 * Plays tasks × variants × group. `play` is the agent: it submits an answer, or returns one.
 * A rollout that fails has a null score, and stops no other.
 *
 * @example await evaluate(env.task("count", { word: "strawberry" }), (rollout) => ask(rollout.prompt), { group: 4 })
 */
export async function evaluate<Context>(
  tasks: ScenarioTask<Context> | readonly ScenarioTask<Context>[],
  play: (rollout: Evaluation<Context>) => unknown,
  options: EvaluateOptions<Context> = {},
): Promise<EvaluationResult[]> {
  const { group: size, concurrency } = parseInput(Counts, options);
  const variants = combinationsOf(options.variants);
  const groups = [tasks]
    .flat()
    .flatMap((task) => variants.map((variant) => ({ task, variant, group: newId("group") })));
  if (groups.length * size > LIMITS.rolloutsPerRun)
    throw new ProctorError(
      "too_large",
      `An evaluation has at most ${LIMITS.rolloutsPerRun.toLocaleString("en")} rollouts.`,
    );

  const planned = groups.flatMap((each) => Array<typeof each>(size).fill(each));
  return pLimit(concurrency).map(planned, async ({ task, variant, group }) => {
    const about = { scenario: task.scenario, args: task.args, variant, group };
    try {
      options.signal?.throwIfAborted();
      await using rollout = await task.start({ ...options, variant });
      const returned = await rollout.within(() => play(rollout));
      if (rollout.hasScenario && rollout.answer === undefined)
        await rollout.submit(typeof returned === "string" ? returned : "");
      return { ...about, score: null, ...rollout.grade, answer: rollout.answer };
    } catch (error) {
      return { ...about, ...ungraded(failureOf(error)) };
    }
  });
}
