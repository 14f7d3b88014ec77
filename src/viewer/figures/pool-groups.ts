import type { Tally } from "../../dispatch/summary.js";

export type Pooled = Pick<Tally, "rollouts" | "scored" | "unfinished" | "mean" | "standardError"> & {
  passAt1?: number;
};

/** Some of a summary's groups taken together, by the rules that the summary has for all of them. */
export function poolGroups(groups: readonly Tally[]): Pooled {
  const total = (of: (group: Tally) => number, among = groups) =>
    among.reduce((sum, each) => sum + of(each), 0);
  const counts = {
    rollouts: total(({ rollouts }) => rollouts),
    scored: total(({ scored }) => scored),
    unfinished: total(({ unfinished }) => unfinished),
  };
  const scored = groups.filter(({ mean }) => mean !== null);
  // A group whose failures have no value has a pass rate, though it has no mean.
  const tried = groups.filter(({ mean, passAtK }) => mean !== null || 1 in passAtK);
  const rate = total(({ passAtK }) => passAtK[1] ?? Number.NaN, tried) / tried.length;
  const passAt1 = Number.isNaN(rate) ? undefined : rate;
  const [first, second] = scored;
  if (!first || !second)
    return {
      ...counts,
      mean: first?.mean ?? null,
      standardError: first?.standardError ?? null,
      passAt1,
    };

  const counted = total((group) => group.counted);
  const share = (group: Tally) => group.counted / counted;
  const mean = total((group) => (group.mean as number) * share(group), scored);
  // Repeats of one task are not independent, so the error is clustered by group.
  const spread = scored.reduce(
    (sum, group) => Math.hypot(sum, ((group.mean as number) - mean) * share(group)),
    0,
  );
  return {
    ...counts,
    mean,
    standardError: spread * Math.sqrt(scored.length / (scored.length - 1)),
    passAt1,
  };
}
