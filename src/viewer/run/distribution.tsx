import { type Bin, type Binning, histogramOf, scoresOf } from "../figures/histogram.js";
import { endsOf, fractionOf, ticksOf } from "../figures/scale.js";
import { Card } from "../parts/frame.js";
import { Empty, Loading } from "../parts/states.js";
import { counted, countText, scoreText } from "../wording.js";
import { rolloutsLink, type Shown } from "./shown.js";

const LABELS = 6;

export const edgeText = (edge: number): string => scoreText(edge, 15);

function binText({ from, below, count }: Bin, { edges, isExact }: Binning): string {
  const to = below === undefined ? edgeText(endsOf(edges)[1]) : `under ${edgeText(below)}`;
  return `${counted(count, "rollout")} ${isExact ? `at ${edgeText(from)}` : `from ${edgeText(from)} to ${to}`}`;
}

/** A histogram with no axes, for a table's row. */
export function SmallHistogram({
  bins,
  binning,
  tallest,
}: {
  bins: Bin[];
  binning: Binning;
  tallest: number;
}) {
  return (
    <div
      class="small-histogram"
      role="img"
      aria-label={
        bins
          .filter(({ count }) => count)
          .map((bin) => binText(bin, binning))
          .join("; ") || "No scores"
      }
    >
      {bins.map((bin) => (
        <span key={bin.from} style={{ height: bin.count && `max(2px, ${(100 * bin.count) / tallest}%)` }} />
      ))}
    </div>
  );
}

function Histogram({ bins, binning }: { bins: Bin[]; binning: Binning }) {
  const { edges, isExact } = binning;
  const counts = ticksOf([0, Math.max(4, ...bins.map(({ count }) => count))], 4);
  const height = (count: number) => `${100 * fractionOf(count, endsOf(counts))}%`;
  const labelled = Math.ceil(bins.length / LABELS);
  return (
    <div class="plot">
      {counts.map((count) => (
        <div key={count} class="rule" style={{ bottom: height(count) }} data-label={countText(count)} />
      ))}
      <div class="bins">
        {bins.map((bin) =>
          bin.count === 0 ? (
            <span key={bin.from} />
          ) : (
            <a
              key={bin.from}
              class="bin"
              href={rolloutsLink({ from: bin.from, below: bin.below })}
              title={binText(bin, binning)}
              aria-label={binText(bin, binning)}
            >
              <span class="column" style={{ height: height(bin.count) }} data-count={countText(bin.count)} />
            </a>
          ),
        )}
      </div>
      {edges.map(
        (edge, index) =>
          index % labelled === 0 && (
            <span
              key={edge}
              class="tick"
              style={{ left: `${(100 * (isExact ? index + 0.5 : index)) / bins.length}%` }}
            >
              {edgeText(edge)}
            </span>
          ),
      )}
    </div>
  );
}

export function Distribution({ rows, groups, binning, isLoading }: Shown & { binning: Binning }) {
  const scores = Float64Array.from(scoresOf(rows)).sort();
  const middle = (scores.length - 1) / 2;
  const median = (scores[Math.floor(middle)] ?? 0) / 2 + (scores[Math.ceil(middle)] ?? 0) / 2;
  const spread = Object.entries({ min: scores[0], median, max: scores.at(-1) })
    .map(([name, score]) => `${name} ${scoreText(score, 4)}`)
    .join(" · ");
  const isOver = groups.every(({ unfinished }) => unfinished === 0);
  return (
    <Card title="Scores" aside={scores.length > 0 && `${countText(scores.length)} scored · ${spread}`}>
      {scores.length > 0 ? (
        <Histogram bins={histogramOf(rows, binning)} binning={binning} />
      ) : isLoading ? (
        <Loading what="the scores" />
      ) : (
        <Empty title={isOver ? "No rollout has a score" : "No scores yet"}>
          {isOver
            ? "A failure has no score, so there is nothing to draw."
            : "They appear as rollouts are graded."}
        </Empty>
      )}
    </Card>
  );
}
