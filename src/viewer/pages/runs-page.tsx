import type { RunState } from "../../dispatch/run-state.js";
import type { Summary } from "../../dispatch/summary.js";
import type { Page } from "../../store/attempts.js";
import { get } from "../data/api.js";
import { unscoredOf } from "../data/outcome.js";
import { variantKey } from "../data/read-run.js";
import { type Reading, useLive } from "../data/use-live.js";
import { Badge, Heading, When } from "../parts/frame.js";
import { Progress } from "../parts/progress.js";
import { Mean } from "../parts/score.js";
import { Empty, Loaded } from "../parts/states.js";
import { type Column, RowLink, Step, Table } from "../parts/table.js";
import { linkTo, type Query } from "../place.js";
import { compactText, counted, countText, durationText, NONE, oneLine, secondsBetween } from "../wording.js";

type Listed = Omit<RunState, "summary"> & { summary?: Summary };

const PAGE = 25;

/** The list has no summaries. Each is read once, and again only while its run goes on. */
async function readRuns(cursor: string | undefined, { signal, previous, show }: Reading<Page<Listed>>) {
  const { items: listed, next } = await get<Page<Listed>>(["runs"], { limit: PAGE, cursor }, signal);
  const before = (run: Listed) => previous?.items.find(({ id }) => id === run.id);
  let items = listed.map((run) => before(run) ?? run);
  for (const [index, run] of listed.entries()) {
    const { summary, status, finishedAt } = before(run) ?? run;
    if (summary && status === run.status && finishedAt === run.finishedAt && status !== "running") continue;
    show({ items, next });
    items = items.with(index, await get<RunState>(["runs", run.id], {}, signal));
  }
  return { items, next };
}

function contentsOf({ tasks: groups }: Summary): string {
  const names = [...new Set(groups.map(({ task }) => task))];
  const variants = new Set(groups.map(variantKey)).size;
  const tasks = names.length > 3 ? counted(names.length, "task") : oneLine(names.join(", "));
  return variants > 1 ? `${tasks} × ${variants} variants` : tasks;
}

const summed = (title: string, kind: string, cell: Column<Summary>["cell"]): Column<Listed> => ({
  title,
  class: kind,
  cell: ({ summary }, index) => summary && cell(summary, index),
});

const COLUMNS: Column<Listed>[] = [
  { title: "Run", cell: ({ id }) => <RowLink link={linkTo(["runs", id])}>{id}</RowLink> },
  { title: "Status", cell: ({ status }) => <Badge tone={status} /> },
  summed("Tasks", "fill wide", contentsOf),
  summed("Progress", "figure wide", (summary) => <Progress tally={summary} />),
  summed(
    "Ended",
    "number",
    ({ rollouts, unfinished }) => `${countText(rollouts - unfinished)} / ${countText(rollouts)}`,
  ),
  summed("Mean", "number", (summary) => <Mean tally={summary} />),
  summed("No score", "number wide", (summary) => countText(unscoredOf(summary))),
  summed("Tokens", "number wide", ({ tokens }) => compactText(tokens)),
  { title: "Started", class: "number wide", cell: ({ createdAt }) => <When at={createdAt} /> },
  {
    title: "Time",
    class: "number wide",
    cell: ({ status, createdAt, finishedAt }) =>
      status === "interrupted" ? NONE : durationText(secondsBetween(createdAt, finishedAt)),
  },
];

export function RunsPage({ query: { cursor } }: { query: Query }) {
  const live = useLive<Page<Listed>>(
    `runs ${cursor}`,
    (reading) => readRuns(cursor, reading),
    () => 1500,
  );
  return (
    <>
      <Heading title="Runs" />
      <Loaded live={live} what="the runs">
        {({ items, next }) => (
          <div class="card">
            {items.length > 0 ? (
              <Table label="Runs" rows={items} keyOf={({ id }) => id} columns={COLUMNS} />
            ) : (
              <Empty title="No runs yet">
                Start one with <code>proctor run TASK</code>, and it will appear here.
              </Empty>
            )}
            {(cursor || next) && (
              <nav class="pager" aria-label="Pages of Runs">
                <Step back link={cursor && linkTo(["runs"])}>
                  Newest
                </Step>
                <Step link={next && linkTo(["runs"], { cursor: next })}>Older</Step>
              </nav>
            )}
          </div>
        )}
      </Loaded>
    </>
  );
}
