import type { Comparison } from "../../dispatch/compare.js";
import type { ListedRun } from "../../dispatch/run-state.js";
import type { Page } from "../../store/attempts.js";
import { get, LARGEST_PAGE } from "../data/api.js";
import { useLive } from "../data/use-live.js";
import { Choice } from "../parts/choice.js";
import { Card, Facts, Heading } from "../parts/frame.js";
import { Mean, Score } from "../parts/score.js";
import { Empty, Loaded } from "../parts/states.js";
import { RowLink, Table } from "../parts/table.js";
import { linkTo, type Query } from "../place.js";
import { PairedChart } from "../run/paired-chart.js";
import { countText, oneLine, scoreText } from "../wording.js";

function Result({ comparison }: { comparison: Comparison }) {
  const { a, b, difference, standardError, tasks } = comparison;
  const facts = {
    "B less A": <Mean tally={{ mean: difference, standardError }} />,
    "Mean of A": scoreText(a.mean, 3),
    "Mean of B": scoreText(b.mean, 3),
    "Paired tasks": countText(tasks.length),
    Higher: countText(tasks.filter((task) => task.difference > 0).length),
    Lower: countText(tasks.filter((task) => task.difference < 0).length),
    "Left out": a.unpaired + b.unpaired > 0 && `${countText(a.unpaired)} of A, ${countText(b.unpaired)} of B`,
  };
  return (
    <>
      <section class="card totals" aria-label="Difference">
        <Facts large facts={facts} />
      </section>
      <div class="columns">
        <Card title="Task by task" aside="Above the line is higher in B">
          <PairedChart comparison={comparison} />
        </Card>
        <Card title="Changed most">
          <Table
            label="Changed most"
            rows={tasks}
            keyOf={({ task }) => task}
            pageSize={12}
            columns={[
              {
                title: "Task",
                class: "fill",
                cell: ({ task }) => (
                  <RowLink link={linkTo(["runs", b.run], { tab: "rollouts", name: task })}>
                    {oneLine(task)}
                  </RowLink>
                ),
              },
              { title: "A", class: "number", cell: (task) => <Score score={task.a} /> },
              { title: "B", class: "number", cell: (task) => <Score score={task.b} /> },
              { title: "Difference", class: "number", cell: (task) => <Score score={task.difference} /> },
            ]}
          />
        </Card>
      </div>
    </>
  );
}

function Compared({ a, b }: { a: string; b: string }) {
  const live = useLive<Comparison>(`compare ${a} ${b}`, ({ signal }) =>
    get(["runs", a, "compare", b], {}, signal),
  );
  return (
    <Loaded live={live} what="the comparison">
      {(comparison) => <Result comparison={comparison} />}
    </Loaded>
  );
}

export function ComparePage({ query: { a, b } }: { query: Query }) {
  const runs = useLive<Page<ListedRun>>("all runs", ({ signal }) =>
    get(["runs"], { limit: LARGEST_PAGE }, signal),
  );
  const options = (runs.value?.items ?? []).map(({ id, model }): [string, string] => [
    id,
    model ? `${id} (${model})` : id,
  ]);
  return (
    <>
      <Heading title="Compare" above={[["Runs", linkTo(["runs"])]]}>
        <Choice label="Run A" field="a" all="Choose run A" value={a} options={options} />
        <Choice label="Run B" field="b" all="Choose run B" value={b} options={options} />
      </Heading>
      {a && b ? (
        <Compared a={a} b={b} />
      ) : (
        <Loaded live={runs} what="the runs">
          {() => (
            <div class="card">
              <Empty title="Choose two runs">Their tasks are paired by name.</Empty>
            </div>
          )}
        </Loaded>
      )}
    </>
  );
}
