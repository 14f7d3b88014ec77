import { useLayoutEffect } from "preact/hooks";
import { AttemptsView } from "../attempts/attempts-view.js";
import { isOpen, outcomeOf, verdictOf } from "../data/outcome.js";
import { type RolloutData, readRollout } from "../data/read-rollout.js";
import { variantKey } from "../data/read-run.js";
import { useAttempt } from "../data/use-attempt.js";
import { useLive } from "../data/use-live.js";
import { Badge, Card, Facts, Heading, Tabs, When } from "../parts/frame.js";
import { Empty, Loaded } from "../parts/states.js";
import { Step } from "../parts/table.js";
import { Text } from "../parts/text.js";
import { linkTo, type Query } from "../place.js";
import { DiffView } from "../rollout/diff-view.js";
import { GradeCard } from "../rollout/grade-card.js";
import { TraceView } from "../rollout/trace-view.js";
import { lastList } from "../run/last-list.js";
import { costText, countText, durationText, oneLine, valueText, variantText } from "../wording.js";

const TABS = { trace: "Trace", diff: "Diff", attempts: "Attempts" };

function factsOf({ rollout, events: [first] }: RolloutData) {
  const { run, task, taskId, variant, agentName, seconds, usage, stopped, tries = 1 } = rollout;
  const cached = usage?.cached ? ` (${countText(usage.cached)} cached)` : "";
  return {
    Task: <a href={linkTo(["runs", run], { task: taskId })}>{oneLine(task)}</a>,
    Variant: variant && oneLine(variantText(variantKey(rollout))),
    Agent: agentName,
    Model: rollout.model && oneLine(rollout.model),
    Target: rollout.target && oneLine(rollout.target),
    Started: first && <When at={first.at} />,
    Time: seconds !== undefined && durationText(seconds),
    Tokens: usage && `${countText(usage.input)} in${cached}, ${countText(usage.output)} out`,
    Cost: usage?.cost !== undefined && costText(usage.cost),
    "Stopped by": stopped?.replace("_", " "),
    Tries: tries > 1 && tries,
  };
}

function Rollout({ data, query }: { data: RolloutData; query: Query }) {
  const { rollout, events } = data;
  const { id, pending } = rollout;
  const latest = events.findLast(({ type }) => type === "attempt.graded")?.data.attempt as string | undefined;
  const attemptId = rollout.attempt ?? (isOpen(rollout) ? latest : undefined);
  const attempt = useAttempt(attemptId);
  const tab = query.tab === "diff" || query.tab === "attempts" ? query.tab : "trace";
  const tabs = Object.entries(TABS).map(([name, label]) => ({
    name,
    label,
    link: linkTo(["rollouts", id], { tab: name === "trace" ? undefined : name }),
  }));
  const diff = attemptId ? (
    <Loaded live={attempt} what="the diff">
      {(value) => <DiffView attempt={value} />}
    </Loaded>
  ) : (
    <div class="card">
      <Empty title={isOpen(rollout) ? "Nothing has been submitted yet" : "It ended with no submission"} />
    </div>
  );
  return (
    <>
      <Facts facts={factsOf(data)} />
      <Tabs current={tab} tabs={tabs} />
      {tab === "attempts" ? (
        <AttemptsView scope={{ subject: id }} isLive={isOpen(rollout)} />
      ) : (
        <div class="with-side">
          <div>{tab === "trace" ? <TraceView data={data} chosen={query.step} /> : diff}</div>
          <aside>
            {pending && (
              <Card title="Waiting for input">
                <div class="padded">
                  <Text text={valueText(pending, 2)} />
                </div>
              </Card>
            )}
            {isOpen(rollout) ? (
              <Card title="Grade">
                <Empty title="Not graded yet" />
              </Card>
            ) : (
              <GradeCard grade={rollout} attempt={attempt.value} />
            )}
          </aside>
        </div>
      )}
    </>
  );
}

export function RolloutPage({ id, query }: { id: string; query: Query }) {
  const live = useLive<RolloutData>(
    `rollout ${id}`,
    (reading) => readRollout(id, reading),
    ({ rollout }) => isOpen(rollout) && 1000,
  );
  const rollout = live.value?.rollout;
  useLayoutEffect(() => {
    lastList.opened = id;
  }, [id]);
  const { rows, link } = lastList;
  const place = rows.findIndex((row) => row.id === id);
  const [previous, next] = [rows[place - 1], rows[place + 1]].map(
    (row) => row && linkTo(["rollouts", row.id], { tab: query.tab }),
  );
  const above: [string, string][] = [["Runs", linkTo(["runs"])]];
  if (rollout)
    above.push([rollout.run, place < 0 ? linkTo(["runs", rollout.run], { tab: "rollouts" }) : link]);
  const verdict = rollout && verdictOf(outcomeOf(rollout), rollout.passed);
  return (
    <>
      <Heading title={id} above={above} badge={verdict && <Badge tone={verdict.tone}>{verdict.text}</Badge>}>
        {place >= 0 && (
          <>
            <span class="muted">
              {countText(place + 1)} of {countText(rows.length)}
            </span>
            <Step back link={previous}>
              Previous
            </Step>
            <Step link={next}>Next</Step>
          </>
        )}
      </Heading>
      <Loaded live={live} what="the rollout">
        {(data) => <Rollout data={data} query={query} />}
      </Loaded>
    </>
  );
}
