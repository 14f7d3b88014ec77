import type { Comparison } from "../../dispatch/compare.js";
import { groupBy } from "../figures/group-by.js";
import { endsOf, fractionOf, rangeOf, ticksOf } from "../figures/scale.js";
import { counted, oneLine, scoreText } from "../wording.js";

/** The plot is a square of this size, with room around it for the labels. */
const SIDE = 300;
/** Tasks that fall into one cell of a grid this fine are drawn as one dot. */
const CELLS = 60;

/** Each task's mean in A against its mean in B. A dot above the diagonal is a task that scores higher in B. */
export function PairedChart({ comparison: { a, b, tasks } }: { comparison: Comparison }) {
  const ticks = ticksOf(rangeOf(tasks.flatMap((task) => [task.a, task.b])) ?? [0, 1], 4);
  const along = (value: number) => SIDE * fractionOf(value, endsOf(ticks));
  const cellOf = (value: number) => Math.round((along(value) * CELLS) / SIDE);
  const dots = [
    ...groupBy(tasks, (task) => `${cellOf(task.a)} ${cellOf(task.b)} ${Math.sign(task.difference)}`),
  ];
  const most = dots.reduce((largest, [, members]) => Math.max(largest, members.length), 4);
  return (
    <svg
      class="paired"
      viewBox={`-70 -26 ${SIDE + 100} ${SIDE + 86}`}
      role="img"
      aria-label="Each task's mean in both runs"
    >
      {ticks.map((tick) => (
        <g key={tick}>
          <path class="grid" d={`M0 ${SIDE - along(tick)}H${SIDE}M${along(tick)} 0V${SIDE}`} />
          <text x={-24} y={SIDE - along(tick) + 4} text-anchor="end">
            {scoreText(tick, 3)}
          </text>
          <text x={along(tick)} y={SIDE + 34} text-anchor="middle">
            {scoreText(tick, 3)}
          </text>
        </g>
      ))}
      <path class="same" d={`M0 ${SIDE}L${SIDE} 0`} />
      <text x={SIDE / 2} y={SIDE + 54} text-anchor="middle">
        A: {oneLine(a.run)}
      </text>
      <text transform={`translate(-58 ${SIDE / 2}) rotate(-90)`} text-anchor="middle">
        B: {oneLine(b.run)}
      </text>
      {dots.map(([key, members]) => {
        const [first] = members as [Comparison["tasks"][number]];
        const name = members.length === 1 ? oneLine(first.task) : counted(members.length, "task");
        return (
          <circle
            key={key}
            data-tone={first.difference > 0 ? "accent" : first.difference < 0 ? "regressed" : "same"}
            cx={along(first.a)}
            cy={SIDE - along(first.b)}
            r={Math.max(3, 18 * Math.sqrt(members.length / most))}
          >
            <title>{`${name}: ${scoreText(first.a, 3)} to ${scoreText(first.b, 3)}`}</title>
          </circle>
        );
      })}
    </svg>
  );
}
