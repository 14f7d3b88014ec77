import { ProctorError } from "../../errors.js";
import { LIMITS } from "../../limits.js";
import { leavesOf } from "../check.js";
import { readCsv } from "./read-csv.js";
import { readJsonl } from "./read-jsonl.js";
import { readParquet } from "./read-parquet.js";
import { fieldsOf, type RawRow, type Rows, type RowTemplate, required, rowOf } from "./row.js";
import type { RowSettings } from "./settings.js";
import type { FileRow, RowSource } from "./source.js";
import { asText, type Fields, fieldsIn } from "./template.js";

const READERS: [RegExp, (source: RowSource) => AsyncIterable<FileRow[]>][] = [
  [/\.(jsonl|ndjson)$/i, readJsonl],
  [/\.[ct]sv$/i, readCsv],
  [/\.(parquet|pq)$/i, readParquet],
];
const SHOWN_PROBLEMS = 5;

export const isRowsFile = (name: string): boolean => READERS.some(([pattern]) => pattern.test(name));

/** The columns that a task reads. */
function neededBy({ prompt, config }: RowTemplate, { id, files, derive }: RowSettings): string[] {
  const templates = leavesOf(config.grader.checks ?? []).flatMap(({ bash: _, extract: __, ...check }) =>
    Object.values(check).flat(2),
  );
  const used = [prompt, ...templates].flatMap((each) => (typeof each === "string" ? fieldsIn(each) : []));
  return [
    ...used.filter((name) => !Object.hasOwn(derive, name)),
    ...Object.values(derive).map(({ from }) => from),
    id ?? [],
    files ?? [],
  ].flat();
}

function idOf(fields: () => Fields, number: number, { id: name }: RowSettings): string {
  if (name === undefined) return String(number);
  const value = required(fields(), name);
  const id = asText(value).trim();
  if (typeof value !== "object" && /^[^\p{Cc}]{1,200}$/u.test(id)) return id;
  throw new ProctorError(
    "bad_task",
    `its field "${name}" must be one line of up to 200 characters, because it names the row`,
  );
}

/**
 * Reads a file of rows through once, so that every mistake in it is found before anything runs. The result reads the
 * file again when it is used, and holds none of it.
 */
export async function openRows(
  file: Omit<RowSource, "needed">,
  template: RowTemplate,
  settings: RowSettings,
): Promise<Rows & { fields: string[] }> {
  const [, reader] = READERS.find(([pattern]) => pattern.test(file.name)) as (typeof READERS)[number];
  const read = () => reader({ ...file, needed: neededBy(template, settings) });
  const seen = new Map<string, number>();
  const problems: string[] = [];
  let [count, faulty, names] = [0, 0, [] as string[]];
  for await (const batch of read()) {
    for (const { json, line, hasDecimalCommas } of batch) {
      let id = String(++count);
      try {
        const fields = fieldsOf(json);
        id = idOf(() => fields, count, settings);
        if (seen.has(id)) throw new ProctorError("bad_task", `it repeats the id of row ${seen.get(id)}`);
        if (settings.id) seen.set(id, count);
        rowOf(template, { id, json }, fields, hasDecimalCommas);
        if (count === 1) names = Object.keys(fields);
      } catch (error) {
        if (!(error instanceof ProctorError)) throw error;
        const row = `row ${count}${id === String(count) ? "" : ` (${id})`}`;
        if (++faulty <= SHOWN_PROBLEMS)
          problems.push(`${file.name}${line ? `:${line}` : ""}: ${row}: ${error.message}.`);
      }
    }
    if (count > LIMITS.rolloutsPerRun)
      throw new ProctorError(
        "too_large",
        `${file.name} is over the limit of ${LIMITS.rolloutsPerRun.toLocaleString("en")} rows.`,
      );
  }
  if (faulty > SHOWN_PROBLEMS) problems.push(`${faulty} of ${count} rows have such problems.`);
  if (count === 0) problems.push(`${file.name} has no rows.`);
  if (problems.length > 0) throw new ProctorError("bad_task", problems.join("\n"));
  seen.clear();
  return {
    count,
    fields: [...names, ...Object.keys(settings.derive)],
    async *read() {
      let number = 0;
      for await (const batch of read())
        yield batch.map(({ json }): RawRow => ({ id: idOf(() => fieldsOf(json), ++number, settings), json }));
      if (number !== count)
        throw new ProctorError(
          "bad_task",
          `${file.name} has changed since it was loaded. Load the task again.`,
        );
    },
  };
}
