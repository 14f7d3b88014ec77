import { BLAMES, type Outcome } from "../data/outcome.js";
import type { Row } from "../data/read-run.js";
import { groupBy } from "../figures/group-by.js";
import { Card } from "../parts/frame.js";
import { Meter } from "../parts/progress.js";
import { countText, oneLine } from "../wording.js";
import { rolloutsLink, type Shown } from "./shown.js";

const CAUSES = 3;

/** The commonest error codes, each with one of its messages. */
function Causes({ rows }: { rows: Row[] }) {
  const causes = [...groupBy(rows, ({ code = "" }) => code)].sort(([, a], [, b]) => b.length - a.length);
  return causes.slice(0, CAUSES).map(([code, [{ outcome, note }, ...others]]) => (
    <a key={code} class="cause" href={rolloutsLink({ outcome, error: code })} title={oneLine(note)}>
      <code>{oneLine(code)}</code> ×{countText(others.length + 1)} {oneLine(note)}
    </a>
  ));
}

export function Failures({ rows, groups, isLoading }: Shown) {
  const byOutcome = groupBy(rows, ({ outcome }) => outcome);
  const stops = (["blocked", "cancelled"] satisfies Outcome[]).filter((outcome) => byOutcome.has(outcome));
  const lines = [...BLAMES, ...stops].map((outcome) => ({ outcome, rows: byOutcome.get(outcome) ?? [] }));
  const total = lines.reduce((sum, line) => sum + line.rows.length, 0);
  const counted = groups.reduce((sum, group) => sum + group.counted - group.scored, 0);
  const shares = [
    counted > 0 && `${countText(counted)} counted against the agent`,
    total > counted && `${countText(total - counted)} left out of every mean`,
  ];
  return (
    <Card
      title="Failures by blame"
      aside={total > 0 ? shares.filter(Boolean).join(" · ") : !isLoading && "None"}
    >
      <ul class="blames">
        {lines.map(({ outcome, rows }) => (
          <li key={outcome}>
            <a class="blame" href={rows.length > 0 ? rolloutsLink({ outcome }) : undefined}>
              <span>{outcome}</span>
              <Meter share={rows.length / total} tone={outcome} />
              <b>{countText(rows.length)}</b>
            </a>
            {outcome !== "cancelled" && <Causes rows={rows} />}
          </li>
        ))}
      </ul>
    </Card>
  );
}
