import pLimit from "p-limit";
import { z } from "zod";
import { failureOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { Session } from "../session/session.js";
import { Grade, ungraded } from "../store/records.js";
import type { Definition } from "../tools/definition.js";
import { SingleUseInstance } from "../tools/instance.js";
import type { Args } from "../tools/tool.js";
import { combinationsOf, type Variant, type Variants } from "../variants.js";
import { playableScenario } from "./scenario-plan.js";

export interface StartOptions<Context> {
  /** Overrides the environment's context. */
  context?: Context;
  variant?: Variant;
  signal?: AbortSignal;
}

/** One rollout of a scenario, which has a prompt and tools, and in the end a reward. */
export class Evaluation<Context = unknown> extends SingleUseInstance<Context> {
  prompt = "";
  variant: Variant = {};
  answer: string | undefined;
  /** Set by `submit`. */
  grade: Grade | undefined;
  #session: Session | undefined;
  #hasSubmitted = false;

  /** @internal */
  async begin(name: string | undefined, args: Args, signal?: AbortSignal): Promise<void> {
    await this.connect(signal);
    if (name === undefined) return;
    const task = playableScenario(name, args, this);
    this.#session = await Session.open(task, { subject: newId("evaluation"), signal });
    this.prompt = this.#session.prompt;
  }

  get hasScenario(): boolean {
    return this.#session !== undefined;
  }

  /** Null until an answer is submitted, and if the grading failed. */
  get reward(): number | null {
    return this.grade?.score ?? null;
  }

  /** Has the scenario grade an answer, which it does once. */
  async submit(answer?: string | null): Promise<Grade> {
    if (!this.#session)
      throw new ProctorError("bad_request", "This task has no scenario, so nothing can grade it.");
    if (this.#hasSubmitted) throw new ProctorError("conflict", "An answer has been submitted already.");
    this.#hasSubmitted = true;
    this.answer = answer ?? "";
    // `isolation` describes a grader's container, and the caller's own scenario has none.
    const { isolation: _, ...grade } = Grade.parse(await this.#session.submit({ answer: this.answer }));
    this.grade = grade;
    return grade;
  }

  /** Runs the scenario's `finally` blocks, and closes the connections. */
  override async close(): Promise<void> {
    try {
      await this.#session?.close();
    } finally {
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

  /** Returns the same task with more arguments. */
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
