import { unscoredOf } from "../data/outcome.js";
import { variantKey } from "../data/read-run.js";
import { groupBy } from "../figures/group-by.js";
import { type Binning, histogramOf } from "../figures/histogram.js";
import { type Pooled, poolGroups } from "../figures/pool-groups.js";
import { endsOf, fractionOf, type Range } from "../figures/scale.js";
import { Card } from "../parts/frame.js";
import { Mean } from "../parts/score.js";
import { RowLink, Table } from "../parts/table.js";
import { Gradually } from "../parts/text.js";
import { compactText, countText, oneLine, percentText, scoreText, variantText } from "../wording.js";
import { edgeText, SmallHistogram } from "./distribution.js";
import { rolloutsLink, type Shown } from "./shown.js";

/** The mean as a dot, with a standard error to each side. */
function Whisker({ pooled: { mean, standardError }, range }: { pooled: Pooled; range: Range }) {
  if (mean === null) return null;
  const [low, middle, high] = [-1, 0, 1].map(
    (side) => 100 * fractionOf(mean + side * (standardError ?? 0), range),
  );
  return (
    <div class="whisker" aria-hidden="true">
      <span style={{ left: `${low}%`, right: `${100 - (high ?? 0)}%` }} />
      <i style={{ left: `${middle}%` }} />
    </div>
  );
}

export function Variants({ rows, groups, binning }: Shown & { binning: Binning }) {
  const { edges } = binning;
  const members = groupBy(rows, ({ variant }) => variant);
  // A failure score can put a mean outside the range of the scores.
  const [lowest, highest] = endsOf(edges);
  const means = groups.flatMap(({ mean }) => mean ?? []);
  const range: Range = [
    means.reduce((least, mean) => Math.min(least, mean), lowest),
    means.reduce((most, mean) => Math.max(most, mean), highest),
  ];
  const endText = (end: number) => (edges.includes(end) ? edgeText(end) : scoreText(end, 3));
  const scale = edges.length > 0 ? `, ${endText(range[0])} to ${endText(range[1])}` : "";
  const table = (shown: [string, Shown["groups"]][]) => {
    const variants = shown.map(([key, own]) => ({
      key,
      pooled: poolGroups(own),
      bins: histogramOf(members.get(key) ?? [], binning),
      tokens: own.reduce((sum, { tokens }) => sum + tokens, 0),
    }));
    const tallest = variants.reduce((most, { bins }) => Math.max(most, ...bins.map(({ count }) => count)), 1);
    return (
      <Table
        label="Variants"
        rows={variants}
        keyOf={({ key }) => key}
        columns={[
          {
            title: "Variant",
            class: "wraps",
            cell: ({ key }, index) => (
              <RowLink link={rolloutsLink({ variant: index + 1 })}>{oneLine(variantText(key))}</RowLink>
            ),
          },
          { title: "Mean", class: "number", cell: ({ pooled }) => <Mean tally={pooled} /> },
          {
            title: `Mean and error${scale}`,
            class: "figure wide",
            cell: ({ pooled }) => <Whisker pooled={pooled} range={range} />,
          },
          {
            title: "Scores",
            class: "figure",
            cell: ({ bins }) => <SmallHistogram bins={bins} binning={binning} tallest={tallest} />,
          },
          { title: "pass@1", class: "number", cell: ({ pooled }) => percentText(pooled.passAt1) },
          {
            title: "Scored",
            class: "number",
            cell: ({ pooled }) => `${countText(pooled.scored)} / ${countText(pooled.rollouts)}`,
          },
          { title: "No score", class: "number", cell: ({ pooled }) => countText(unscoredOf(pooled)) },
          variants.some(({ tokens }) => tokens > 0) && {
            title: "Tokens",
            class: "number wide",
            cell: ({ tokens }) => compactText(tokens),
          },
        ]}
      />
    );
  };
  return (
    <Card title="Variants" aside="Side by side, on one scale">
      <Gradually items={[...groupBy(groups, variantKey)]} step={25} noun="variant">
        {table}
      </Gradually>
    </Card>
  );
}
