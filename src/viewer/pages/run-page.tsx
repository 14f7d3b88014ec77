import { useMemo } from "preact/hooks";
import type { RunState } from "../../dispatch/run-state.js";
import { AttemptsView } from "../attempts/attempts-view.js";
import { unscoredOf } from "../data/outcome.js";
import { type RunData, readRun } from "../data/read-run.js";
import { useLive } from "../data/use-live.js";
import { Choice, taskOptions } from "../parts/choice.js";
import { Badge, Facts, Heading, Tabs, When } from "../parts/frame.js";
import { Progress } from "../parts/progress.js";
import { Mean } from "../parts/score.js";
import { Loaded } from "../parts/states.js";
import { linkTo, type Query } from "../place.js";
import { Downloads } from "../run/downloads.js";
import { Overview } from "../run/overview.js";
import { RolloutList } from "../run/rollout-list.js";
import { compactText, countText, durationText, oneLine, percentText, secondsBetween } from "../wording.js";

const TABS = { overview: "Overview", rollouts: "Rollouts", attempts: "Attempts" };
/** One that was cancelled or interrupted may be resumed. */
const POLL_MS = { running: 1000, interrupted: 5000, cancelled: 5000, finished: false } as const;

function Totals({ state, running }: { state: RunState; running: number }) {
  const { summary, status, createdAt, finishedAt } = state;
  const passes = Object.entries(summary.passAtK).filter(
    (_, index, all) => index === 0 || index === all.length - 1,
  );
  const facts = {
    "Mean score": <Mean tally={summary} />,
    ...Object.fromEntries(passes.map(([k, share]) => [`pass@${k}`, percentText(share)])),
    Scored: (
      <>
        {countText(summary.scored)}
        <small> / {countText(summary.rollouts)}</small>
      </>
    ),
    "No score": countText(unscoredOf(summary)),
    Running: status === "running" && countText(running),
    "To go": summary.unfinished > 0 && countText(summary.unfinished),
    Tokens: summary.tokens > 0 && compactText(summary.tokens),
    Time: status !== "interrupted" && durationText(secondsBetween(createdAt, finishedAt)),
  };
  return (
    <section class="card totals" aria-label="Totals">
      <Facts large facts={facts} />
      <Progress tally={summary} running={running} />
    </section>
  );
}

function Run({ data: { state, pages }, query }: { data: RunData; query: Query }) {
  const { id, status, summary } = state;
  const { task } = query;
  const all = useMemo(() => pages.flatMap(({ items }) => items), [pages]);
  const rows = useMemo(() => (task ? all.filter(({ taskId }) => taskId === task) : all), [all, task]);
  const groups = summary.tasks.filter(({ taskId }) => !task || taskId === task);
  const tasks = useMemo(() => taskOptions(summary.tasks), [summary]);
  const tab = query.tab === "rollouts" || query.tab === "attempts" ? query.tab : "overview";
  const tabs = Object.entries(TABS).map(([name, label]) => ({
    name,
    label,
    link: linkTo(["runs", id], { tab: name === "overview" ? undefined : name, task }),
  }));
  const isLoading = all.length < summary.rollouts;
  const shown = { run: id, rows, groups, tasks, isLoading };
  return (
    <>
      {(status === "interrupted" || status === "cancelled") && (
        <p class="notice">
          {status === "cancelled" ? "This run was cancelled." : "No process is working on this run."}{" "}
          <code>proctor resume {id}</code> finishes it.
        </p>
      )}
      <Totals state={state} running={all.filter((row) => row.status === "running").length} />
      <Tabs current={tab} tabs={tabs}>
        {isLoading && (
          <span class="muted" role="status">
            Read {countText(all.length)} of {countText(summary.rollouts)} rollouts…
          </span>
        )}
        {tasks.length === 1 && <span class="muted">{oneLine(tasks[0]?.[1] ?? "")}</span>}
        <Choice
          label="Task"
          field="task"
          options={tasks}
          value={tab === "attempts" ? (task ?? tasks[0]?.[0]) : task}
          all={tab === "attempts" ? undefined : "All tasks"}
        />
      </Tabs>
      {tab === "overview" && <Overview {...shown} />}
      {tab === "rollouts" && <RolloutList {...shown} query={query} />}
      {tab === "attempts" && (
        <AttemptsView scope={{ run: id, taskId: task ?? tasks[0]?.[0] }} isLive={status === "running"} />
      )}
    </>
  );
}

export function RunPage({ id, query }: { id: string; query: Query }) {
  const live = useLive<RunData>(
    `run ${id}`,
    (reading) => readRun(id, reading),
    ({ state }) => POLL_MS[state.status],
  );
  const state = live.value?.state;
  return (
    <>
      <Heading title={id} above={[["Runs", linkTo(["runs"])]]} badge={state && <Badge tone={state.status} />}>
        {state && (
          <>
            <span class="muted wide">
              Started <When at={state.createdAt} />
            </span>
            <Downloads run={id} />
          </>
        )}
      </Heading>
      <Loaded live={live} what="the run">
        {(data) => <Run data={data} query={query} />}
      </Loaded>
    </>
  );
}
