import { z } from "zod";
import { Blame } from "../errors.js";
import type { Brief } from "../store/rollout-rows.js";
import { beats } from "../task/task.js";
import { AgentFailures, type Counted, countScores, type Scoring } from "./counted-scores.js";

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
});
export type Summary = z.output<typeof Summary>;

const KS = [1, 2, 4, 5, 8, 10, 16, 32, 64, 100];

/** A running mean: equal scores give exactly that score, and huge ones do not overflow. */
const meanOf = (values: number[]) =>
  values.reduce((mean, value, seen) => mean + (value / (seen + 1) - mean / (seen + 1)));

function standardErrorOf(values: number[]): number | null {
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

export function summarize(briefs: readonly Brief[], scoring: Scoring): Summary {
  const { passes, agentFailures = "count" } = scoring;
  const rollouts = countScores(briefs, scoring);
  const groups = new Map<string, [Counted, ...Counted[]]>();
  for (const rollout of rollouts)
    if (!groups.get(rollout.group ?? "")?.push(rollout)) groups.set(rollout.group ?? "", [rollout]);
  const tasks = [...groups].map(([group, members]) => {
    const [{ task, taskId, variant }] = members;
    const failureScore = members.find(({ isTry, score }) => isTry && score === null)?.value ?? undefined;
    return { task, taskId, group, variant, failureScore, ...tally(members, passes[taskId]) };
  });
  const whole = tally(rollouts);
  const tried = tasks.filter(({ group }) => groups.get(group)?.some(({ isTry }) => isTry));
  const ks = Object.keys(tried[0]?.passAtK ?? {}).filter((k) => tried.every(({ passAtK }) => k in passAtK));
  const passAtK = Object.fromEntries(ks.map((k) => [k, meanOf(tried.map((each) => each.passAtK[k] ?? 0))]));
  // Repeats of one task are not independent, so across tasks the error is clustered by group.
  const residues = tasks
    .filter(({ counted }) => counted > 0)
    .map(({ mean, counted }) => (((mean ?? 0) / 2 - (whole.mean ?? 0) / 2) * counted) / whole.counted);
  const standardError =
    residues.length > 1 ? 2 * residues.length * (standardErrorOf(residues) ?? 0) : whole.standardError;
  return { ...whole, standardError, passAtK, agentFailures, tasks };
}
