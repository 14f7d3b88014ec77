import { useEffect, useLayoutEffect, useMemo } from "preact/hooks";
import { isOpen, OUTCOMES, verdictOf } from "../data/outcome.js";
import type { Row } from "../data/read-run.js";
import { useSearch } from "../data/use-search.js";
import { groupBy } from "../figures/group-by.js";
import { Choice } from "../parts/choice.js";
import { Badge } from "../parts/frame.js";
import { Score } from "../parts/score.js";
import { Empty, Loading } from "../parts/states.js";
import { type Column, RowLink, Table } from "../parts/table.js";
import { linkTo, linkWith, type Query, refine } from "../place.js";
import { compactText, counted, countText, durationText, oneLine, shortId, variantText } from "../wording.js";
import { lastList } from "./last-list.js";
import { type SORTS, selectRows } from "./select-rows.js";
import { type Shown, variantsOf } from "./shown.js";

const PAGE = 50;

/** Filters that come from a click on a figure, and have no control of their own. */
function Chips({ query: { from, below, error, name } }: { query: Query }) {
  const chips = [
    ["from", from && `score ≥ ${from}`],
    ["below", below && `score < ${below}`],
    ["name", name && `task ${name}`],
    ["error", error && `error ${error}`],
  ] as const;
  return chips.map(
    ([field, text]) =>
      text && (
        <a key={field} class="button" href={linkWith({ [field]: undefined })} title="Remove this filter">
          {oneLine(text)} ×
        </a>
      ),
  );
}

/** A long answer usually ends with its result. */
const endOf = (answer = "") => (answer.length > 48 ? `…${answer.slice(-45)}` : answer);

function columnsOf(rows: Row[], hasVariants: boolean, sort: string | undefined): (Column<Row> | false)[] {
  const by = (field: (typeof SORTS)[number]): Column<Row>["sort"] => ({
    link: linkWith({ sort: sort === `-${field}` ? field : `-${field}` }),
    order: sort === field ? "ascending" : sort === `-${field}` ? "descending" : undefined,
  });
  const text = (
    title: string,
    field: "question" | "answer" | "target" | "note",
    kind: string,
  ): Column<Row> | false =>
    rows.some((row) => row[field]) && {
      title,
      class: kind,
      cell: (row) => (
        <span title={oneLine(row[field] ?? "")}>
          {oneLine(field === "answer" ? endOf(row.answer) : (row[field] ?? ""))}
        </span>
      ),
    };
  return [
    {
      title: "Rollout",
      class: "id",
      cell: ({ id }) => <RowLink link={linkTo(["rollouts", id])}>{shortId(id)}</RowLink>,
    },
    { title: "Task", class: "wide", cell: ({ task }) => oneLine(task) },
    hasVariants && { title: "Variant", class: "wide", cell: ({ variant }) => oneLine(variantText(variant)) },
    {
      title: "Outcome",
      cell: ({ outcome, passed }) => {
        const { tone, text } = verdictOf(outcome, passed);
        return <Badge tone={tone}>{text}</Badge>;
      },
    },
    { title: "Score", class: "number", sort: by("score"), cell: ({ score }) => <Score score={score} /> },
    {
      title: "Time",
      class: "number wide",
      sort: by("seconds"),
      cell: ({ seconds }) => durationText(seconds),
    },
    rows.some(({ tokens }) => tokens) && {
      title: "Tokens",
      class: "number wide",
      sort: by("tokens"),
      cell: ({ tokens }) => compactText(tokens),
    },
    text("Question", "question", "share wide"),
    text("Answer", "answer", "share wide"),
    text("Target", "target", "brief wide"),
    text("Feedback or error", "note", "share wide muted"),
  ];
}

export function RolloutList({ run, rows, groups, isLoading, query }: Shown & { query: Query }) {
  const variants = variantsOf(groups);
  const search = useSearch(run, query.q ?? "", rows.some(isOpen));
  const selected = useMemo(
    () => selectRows(rows, query, variants, search.value),
    [rows, query, search.value],
  );
  const isSearching = Boolean(query.q?.trim()) && !search.value && !search.error;
  const outcomes = useMemo(() => groupBy(rows, ({ outcome }) => outcome), [rows]);
  useLayoutEffect(() => {
    Object.assign(lastList, { rows: selected, link: location.hash });
  }, [selected]);
  useEffect(() => {
    const link = linkTo(["rollouts", lastList.opened ?? ""]);
    document.querySelector<HTMLElement>(`[data-row][href="${CSS.escape(link)}"]`)?.focus();
    lastList.opened = undefined;
  }, []);
  return (
    <div class="card">
      <search class="filters">
        <input
          type="search"
          aria-label="Search"
          aria-keyshortcuts="/"
          placeholder="Search transcripts, tasks, feedback and errors"
          value={query.q ?? ""}
          onInput={({ currentTarget }) => refine({ q: currentTarget.value })}
        />
        <Choice
          label="Outcome"
          field="outcome"
          all="All outcomes"
          value={query.outcome}
          options={Object.entries(OUTCOMES)
            .filter(([outcome]) => outcomes.has(outcome))
            .map(([outcome, name]) => [
              outcome,
              `${name} (${countText(outcomes.get(outcome)?.length ?? 0)})`,
            ])}
        />
        {rows.some(({ passed }) => passed !== undefined) && (
          <Choice
            label="Passed"
            field="passed"
            all="Passed or not"
            value={query.passed}
            options={[
              ["yes", "Passed"],
              ["no", "Not passed"],
            ]}
          />
        )}
        <Choice
          label="Variant"
          field="variant"
          all="All variants"
          value={query.variant}
          options={variants.map((key, index) => [`${index + 1}`, variantText(key)])}
        />
        <Chips query={query} />
        {isSearching && (
          <span class="muted" role="status">
            Searching transcripts…
          </span>
        )}
        {search.error && (
          <span class="muted" role="alert">
            The transcripts could not be searched.
          </span>
        )}
        <output>{counted(selected.length, "rollout")}</output>
      </search>
      {selected.length > 0 ? (
        <Table
          label="Rollouts"
          rows={selected}
          keyOf={({ id }) => id}
          pageSize={PAGE}
          columns={columnsOf(rows, variants.length > 1, query.sort)}
        />
      ) : isLoading || isSearching ? (
        <Loading what="the rollouts" />
      ) : (
        <Empty title="No rollout matches">
          <a href={linkTo(["runs", run], { tab: "rollouts" })}>Clear the filters</a>
        </Empty>
      )}
    </div>
  );
}
