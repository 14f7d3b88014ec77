import { z } from "zod";
import { Blame } from "../errors.js";
import type { Brief } from "../store/rollout-rows.js";
import { beats } from "../task/task.js";
import type { RunSpec } from "./run-spec.js";

export const Tally = z.object({
  rollouts: z.int(),
  scored: z.int(),
  mean: z.number().nullable().describe("Over the rollouts that have a score. A failure is never a zero."),
  standardError: z.number().nullable(),
  min: z.number().nullable(),
  max: z.number().nullable(),
  passAtK: z
    .record(z.string(), z.number())
    .describe("By k: the chance that one of k scored rollouts passes."),
  failures: z.record(Blame, z.int()),
  cancelled: z.int(),
  blocked: z.int(),
  unfinished: z.int(),
  tokens: z.number(),
});
export type Tally = z.output<typeof Tally>;

export const Summary = Tally.extend({
  tasks: z
    .array(
      Tally.extend({
        task: z.string(),
        taskId: z.string(),
        group: z.string(),
        variant: z.record(z.string(), z.unknown()).optional(),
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

function tally(rollouts: readonly Brief[], pass?: RunSpec["passes"][string]): Tally {
  const scores = rollouts.flatMap(({ score }) => (score === null ? [] : [score])).sort((a, b) => a - b);
  const count = (...statuses: string[]) => rollouts.filter(({ status }) => statuses.includes(status)).length;
  const failures = Blame.options.map((blame) => [
    blame,
    rollouts.filter((each) => each.status === "failed" && each.blame === blame).length,
  ]);
  const passed = scores.filter((score) => pass && !beats(pass.direction, pass.score, score)).length;
  const ks = pass ? [...KS, scores.length].filter((k) => k >= 1 && k <= scores.length) : [];
  return {
    rollouts: rollouts.length,
    scored: scores.length,
    mean: scores.length === 0 ? null : meanOf(scores),
    standardError: standardErrorOf(scores),
    min: scores.at(0) ?? null,
    max: scores.at(-1) ?? null,
    passAtK: Object.fromEntries(ks.map((k) => [k, passAt(k, scores.length, passed)])),
    failures: Object.fromEntries(failures),
    cancelled: count("cancelled"),
    blocked: count("blocked"),
    unfinished: count("queued", "running", "need_input"),
    tokens: rollouts.reduce((sum, { tokens }) => sum + tokens, 0),
  };
}

export function summarize(rollouts: readonly Brief[], passes: RunSpec["passes"]): Summary {
  const groups = new Map<string, [Brief, ...Brief[]]>();
  for (const rollout of rollouts)
    if (!groups.get(rollout.group ?? "")?.push(rollout)) groups.set(rollout.group ?? "", [rollout]);
  const tasks = [...groups].map(([group, members]) => {
    const [{ task, taskId, variant }] = members;
    return { task, taskId, group, variant, ...tally(members, passes[taskId]) };
  });
  const whole = tally(rollouts);
  const scored = tasks.filter(({ scored }) => scored > 0);
  const ks = Object.keys(scored[0]?.passAtK ?? {}).filter((k) => scored.every(({ passAtK }) => k in passAtK));
  const passAtK = Object.fromEntries(ks.map((k) => [k, meanOf(scored.map((each) => each.passAtK[k] ?? 0))]));
  // Repeats of one task are not independent, so across tasks the error is clustered by group.
  const residues = scored.map(
    ({ mean, scored: size }) => (((mean ?? 0) / 2 - (whole.mean ?? 0) / 2) * size) / whole.scored,
  );
  const standardError =
    scored.length > 1 ? 2 * scored.length * (standardErrorOf(residues) ?? 0) : whole.standardError;
  return { ...whole, standardError, passAtK, tasks };
}
