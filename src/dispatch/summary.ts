import { z } from "zod";
import { Blame } from "../errors.js";
import type { Brief } from "../store/rollout-rows.js";
import { beats } from "../task/task.js";
import { AgentFailures, type Counted, countScores, type Scoring, taskKeyOf } from "./counted-scores.js";

export const Tally = z.object({
  rollouts: z.int(),
  scored: z.int(),
  counted: z.int().describe("How many are in the mean: those with a score, and the agent's own failures."),
  mean: z
    .number()
    .nullable()
    .describe("A failure that is the agent's takes the failure score. Others are left out."),
  standardError: z.number().nullable(),
  min: z.number().nullable(),
  max: z.number().nullable(),
  passAtK: z
    .record(z.string(), z.number())
    .describe("By k: the chance that one of k rollouts passes. A failure that is the agent's does not pass."),
  failures: z.record(Blame, z.int()),
  cancelled: z.int(),
  blocked: z.int(),
  unfinished: z.int(),
  tokens: z.number(),
  cost: z.number().optional().describe("In dollars, for the requests whose price is known."),
});
export type Tally = z.output<typeof Tally>;

export const Summary = Tally.extend({
  agentFailures: AgentFailures,
  tasks: z
    .array(
      Tally.extend({
        task: z.string(),
        taskId: z.string(),
        group: z.string(),
        variant: z.record(z.string(), z.unknown()).optional(),
        failureScore: z
          .number()
          .optional()
          .describe("What the agent's failures count as, if the mean has any."),
      }),
    )
    .describe("One for each task and variant."),
  groups: z.int().optional().describe("How many entries `tasks` would have if it were not limited."),
  variants: z
    .array(Tally.extend({ variant: z.record(z.string(), z.unknown()) }))
    .optional()
    .describe("The totals of each variant, if the run has any."),
});
export type Summary = z.output<typeof Summary>;

const KS = [1, 2, 4, 5, 8, 10, 16, 32, 64, 100];

/** A running mean: equal scores give exactly that score, and huge ones do not overflow. */
export const meanOf = (values: number[]) =>
  values.reduce((mean, value, seen) => mean + (value / (seen + 1) - mean / (seen + 1)));

export function standardErrorOf(values: number[]): number | null {
  if (values.length < 2) return null;
  const [mean, scale] = [
    meanOf(values),
    values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1,
  ];
  return (
    scale *
    Math.sqrt(meanOf(values.map((value) => (value / scale - mean / scale) ** 2)) / (values.length - 1))
  );
}

/** 1 - C(n - passed, k) / C(n, k), which has no bias. */
export function passAt(k: number, n: number, passed: number): number {
  let allFail = 1;
  for (let drawn = 0; drawn < k; drawn++) allFail *= Math.max(n - passed - drawn, 0) / (n - drawn);
  return k === 1 ? passed / n : 1 - allFail;
}

function tally(rollouts: readonly Counted[], pass?: Scoring["passes"][string]): Tally {
  const scores = rollouts.flatMap(({ score }) => (score === null ? [] : [score])).sort((a, b) => a - b);
  const values = rollouts.flatMap(({ value }) => value ?? []).sort((a, b) => a - b);
  const tries = rollouts.filter(({ isTry }) => isTry).length;
  const count = (...statuses: string[]) => rollouts.filter(({ status }) => statuses.includes(status)).length;
  const failures = Blame.options.map((blame) => [
    blame,
    rollouts.filter((each) => each.status === "failed" && each.blame === blame).length,
  ]);
  const passed = scores.filter((score) => pass && !beats(pass.direction, pass.score, score)).length;
  const ks = pass ? [...KS, tries].filter((k) => k >= 1 && k <= tries) : [];
  return {
    rollouts: rollouts.length,
    scored: scores.length,
    counted: values.length,
    mean: values.length === 0 ? null : meanOf(values),
    standardError: standardErrorOf(values),
    min: scores.at(0) ?? null,
    max: scores.at(-1) ?? null,
    passAtK: Object.fromEntries(ks.map((k) => [k, passAt(k, tries, passed)])),
    failures: Object.fromEntries(failures),
    cancelled: count("cancelled"),
    blocked: count("blocked"),
    unfinished: count("queued", "running", "need_input"),
    tokens: rollouts.reduce((sum, { tokens }) => sum + tokens, 0),
    ...(rollouts.some(({ cost }) => cost !== undefined) && {
      cost: rollouts.reduce((sum, { cost = 0 }) => sum + cost, 0),
    }),
  };
}

const COUNTS = ["rollouts", "scored", "counted", "cancelled", "blocked", "unfinished", "tokens"] as const;

/** Adds up groups one at a time. It keeps a number for each rollout and two for each task, and no more. */
class Total {
  readonly #sum = tally([]);
  readonly #values: number[] = [];
  readonly #clusters = { means: [] as number[], sizes: [] as number[] };
  /** The groups of the first task that has a value. They stand in for the clusters if it is the only one. */
  #firstGroups: { means: number[]; sizes: number[] } | undefined;
  readonly #passes = new Map<string, { mean: number; groups: number }>();
  #tried = 0;

  /** Repeats and variants of one task are not independent, so the groups that are added together are one cluster. */
  add(groups: readonly { members: readonly Counted[]; tally: Tally }[]): void {
    const sum = this.#sum;
    for (const { members, tally: each } of groups) {
      for (const key of COUNTS) sum[key] += each[key];
      for (const blame of Blame.options) sum.failures[blame] += each.failures[blame];
      if (each.cost !== undefined) sum.cost = (sum.cost ?? 0) + each.cost;
      if (each.min !== null) sum.min = Math.min(sum.min ?? each.min, each.min);
      if (each.max !== null) sum.max = Math.max(sum.max ?? each.max, each.max);
      if (members.some(({ isTry }) => isTry)) this.#tried++;
      for (const [k, chance] of Object.entries(each.passAtK)) {
        const { mean, groups: seen } = this.#passes.get(k) ?? { mean: 0, groups: 0 };
        this.#passes.set(k, { mean: mean + (chance - mean) / (seen + 1), groups: seen + 1 });
      }
    }
    const values = groups.flatMap(({ members }) => members.flatMap(({ value }) => value ?? []));
    if (values.length === 0) return;
    for (const value of values) this.#values.push(value);
    const counted = groups.map(({ tally: each }) => each).filter((each) => each.counted > 0);
    this.#firstGroups ??= {
      means: counted.map(({ mean }) => mean ?? 0),
      sizes: counted.map((each) => each.counted),
    };
    this.#clusters.means.push(meanOf(values));
    this.#clusters.sizes.push(values.length);
  }

  result(): Tally {
    const values = this.#values.sort((a, b) => a - b);
    const mean = values.length === 0 ? null : meanOf(values);
    const { means, sizes } = (this.#clusters.means.length === 1 && this.#firstGroups) || this.#clusters;
    const residues = means.map(
      (own, index) => ((own / 2 - (mean ?? 0) / 2) * (sizes[index] as number)) / values.length,
    );
    const passes = [...this.#passes].flatMap(([k, pass]) =>
      pass.groups === this.#tried ? [[k, pass.mean]] : [],
    );
    return {
      ...this.#sum,
      mean,
      standardError:
        residues.length > 1
          ? 2 * residues.length * (standardErrorOf(residues) ?? 0)
          : standardErrorOf(values),
      passAtK: Object.fromEntries(passes),
    };
  }
}

function grouped<T>(items: Iterable<T>, keyOf: (item: T) => string): [T, ...T[]][] {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  return [...groups.values()];
}

/** Makes a run's summary from the rollouts of one task after another. */
class Summarizer {
  readonly #whole = new Total();
  readonly #variants = new Map<string, Total>();
  readonly #tasks: Summary["tasks"] = [];
  #groups = 0;

  constructor(
    private readonly scoring: Scoring,
    private readonly listed = Number.POSITIVE_INFINITY,
  ) {}

  add(ofTask: readonly Brief[]): void {
    const groups = grouped(countScores(ofTask, this.scoring), ({ group = "" }) => group).map((members) => ({
      members,
      tally: tally(members, this.scoring.passes[members[0].taskId]),
    }));
    const seen = new Map<string, number>();
    // A task that a run names twice has each variant twice, and counts as two.
    const occurrence = ({ members: [{ variant }] }: (typeof groups)[number]) => {
      const key = JSON.stringify(variant);
      return String(seen.set(key, (seen.get(key) ?? 0) + 1).get(key));
    };
    for (const cluster of grouped(
      groups.map((each) => ({ ...each, key: occurrence(each) })),
      ({ key }) => key,
    ))
      this.#whole.add(cluster);
    for (const each of groups) {
      const [{ task, taskId, variant, group = "" }] = each.members;
      const failureScore =
        each.members.find(({ isTry, score }) => isTry && score === null)?.value ?? undefined;
      if (this.#groups++ < this.listed)
        this.#tasks.push({ task, taskId, group, variant, failureScore, ...each.tally });
      if (!variant) continue;
      const total = this.#variants.get(JSON.stringify(variant)) ?? new Total();
      this.#variants.set(JSON.stringify(variant), total);
      total.add([each]);
    }
  }

  result(): Summary {
    const variants = [...this.#variants].map(([key, total]) => ({
      variant: JSON.parse(key),
      ...total.result(),
    }));
    const { agentFailures = "count" } = this.scoring;
    return {
      ...this.#whole.result(),
      agentFailures,
      tasks: this.#tasks,
      groups: this.#groups,
      ...(variants.length > 0 && { variants }),
    };
  }
}

export function summarize(briefs: readonly Brief[], scoring: Scoring): Summary {
  const summarizer = new Summarizer(scoring);
  for (const ofTask of grouped(briefs, taskKeyOf)) summarizer.add(ofTask);
  return summarizer.result();
}

/** Regroups a run's rollouts, which are in the order of its plan, so that each list has those of one task. */
export async function* byTask(pages: AsyncIterable<Brief[]>): AsyncGenerator<Brief[][]> {
  const open: Brief[] = [];
  for await (const page of pages) {
    const whole: Brief[][] = [];
    for (const brief of page) {
      if (open[0] && taskKeyOf(open[0]) !== taskKeyOf(brief)) whole.push(open.splice(0));
      open.push(brief);
    }
    yield whole;
  }
  if (open.length > 0) yield [open];
}

/** Summarizes a run without holding its rollouts. At most `listed` of its tasks are in the result. */
export async function summarizePages(
  pages: AsyncIterable<Brief[]>,
  scoring: Scoring,
  listed?: number,
): Promise<Summary> {
  const summarizer = new Summarizer(scoring, listed);
  for await (const tasks of byTask(pages)) for (const ofTask of tasks) summarizer.add(ofTask);
  return summarizer.result();
}
