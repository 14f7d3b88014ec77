import { Readable } from "node:stream";
import { parse } from "csv-parse";
import { parse as parseAll } from "csv-parse/sync";
import { messageOf, ProctorError } from "../../errors.js";
import { LIMITS } from "../../limits.js";
import { type FileRow, type RowSource, textOf } from "./source.js";

const DELIMITERS = [",", ";", "\t", "|"];
/** The header must be among this many of the first rows that are not empty. */
const SAMPLE = 30;
const BATCH = 1000;
const OPTIONS = {
  relax_column_count: true,
  relax_quotes: true,
  record_delimiter: "\n",
  max_record_size: LIMITS.row,
};

interface Layout {
  delimiter: string;
  /** The header's number among the rows that are not empty, from 0. */
  index: number;
  header: string[];
  /** Whether the file puts a space after each delimiter, as its header shows. */
  ltrim: boolean;
}

const isEmpty = (cells: string[]) => cells.every((cell) => cell.trim() === "");
const widthOf = (cells: string[]) => cells.filter((cell) => cell.trim() !== "").length;

/** A header's names. One that differs from a needed column only in case is taken for that column. */
function namesIn(cells: string[], needed: readonly string[]): string[] {
  const names = cells.map((cell) => cell.replace(/\s+/g, " ").trim().normalize("NFC"));
  const missing = needed.filter((field) => !names.includes(field));
  return names.map((name) =>
    needed.includes(name)
      ? name
      : (missing.find((field) => field.toLowerCase() === name.toLowerCase()) ?? name),
  );
}

function sampleOf(text: string, delimiter: string): string[][] {
  const rows: string[][] = [];
  const keep = (cells: string[]) => (isEmpty(cells) || !rows.push(cells) ? null : cells);
  try {
    parseAll(text, { ...OPTIONS, delimiter, to: SAMPLE, on_record: keep });
  } catch {
    // The text may end inside a quoted cell. The rows before that are enough.
  }
  return rows;
}

/** Finds the delimiter and the header: the row that names most of the needed columns, and of those the widest. */
function layoutOf(text: string, { name, needed }: RowSource): Layout | undefined {
  const declared = /^"?sep=(.)"?\n/.exec(text)?.[1];
  const candidates = (declared ? [declared] : /\.tsv$/i.test(name) ? ["\t"] : DELIMITERS).flatMap(
    (delimiter) => {
      const rows = sampleOf(text, delimiter);
      const widths = rows.map(({ length }) => length).sort((a, b) => a - b);
      // With the wrong delimiter, a row of data may be wider than the header, but most rows are not.
      const usual = widths[widths.length >> 1] ?? 0;
      return rows
        .map((cells, index) => {
          const header = namesIn(cells, needed);
          const ltrim = cells.length > 1 && cells.slice(1).every((cell) => cell.startsWith(" "));
          const found = needed.filter((field) => header.includes(field)).length;
          return {
            delimiter,
            index,
            header,
            ltrim,
            found,
            width: Math.min(widthOf(cells), usual),
            share: widths.filter((width) => width === cells.length).length,
          };
        })
        .filter(({ index }) => !declared || index > 0);
    },
  );
  // A header may leave a column unnamed, as that of an index, and then has fewer names than its rows have cells.
  const widest = Math.max(...candidates.map(({ width }) => width));
  const isWide = ({ width }: { width: number }) => Number(width >= Math.min(widest, Math.max(2, widest / 2)));
  return candidates.sort(
    (a, b) =>
      b.found - a.found ||
      isWide(b) - isWide(a) ||
      a.index - b.index ||
      b.share - a.share ||
      b.width - a.width,
  )[0];
}

/** Reads a table as a spreadsheet saves it, a batch at a time. Every value is text. */
export async function* readCsv(source: RowSource): AsyncGenerator<FileRow[]> {
  const refuse = (line: number | undefined, problem: string) =>
    new ProctorError("bad_task", `${source.name}${line ? `:${line}` : ""}: ${problem}`);
  const chunks = textOf(source);
  const start: string = (await chunks.next()).value ?? "";
  const layout = layoutOf(start, source);
  if (!layout) {
    await chunks.return(undefined);
    if (start.trim()) throw refuse(1, "a quoted cell is never closed.");
    return;
  }
  const { delimiter, index: headerIndex, header, ltrim } = layout;
  const twice = header.find(
    (name, index) => name && header.indexOf(name) < index && source.needed.includes(name),
  );
  const text = Readable.from(
    (async function* () {
      yield start;
      yield* chunks;
    })(),
  );
  const parser = text.pipe(parse({ ...OPTIONS, delimiter, ltrim }));
  text.on("error", (error) => parser.destroy(error));
  let [index, next, batch] = [-1, 1, [] as FileRow[]];
  try {
    for await (const cells of parser as AsyncIterable<string[]>) {
      const line = next;
      next += cells.reduce(
        (count, cell) => count + (cell.includes("\n") ? cell.split("\n").length - 1 : 0),
        1,
      );
      if (isEmpty(cells) || ++index < headerIndex) continue;
      if (twice) throw refuse(line, `the header has the column "${twice}" twice.`);
      // Files that were joined repeat their header.
      if (
        index === headerIndex ||
        (header.length > 1 &&
          header.every((name, column) => name.toLowerCase() === (cells[column] ?? "").trim().toLowerCase()))
      )
        continue;
      if (!isEmpty(cells.slice(header.length)))
        throw refuse(
          line,
          `this row has ${cells.length} cells, and the header has ${header.length}. Put quotes around a cell that holds ${JSON.stringify(delimiter)}.`,
        );
      const fields = Object.fromEntries(
        header.flatMap((name, column) => (name && column < cells.length ? [[name, cells[column]]] : [])),
      );
      if (batch.push({ json: JSON.stringify(fields), line, hasDecimalCommas: delimiter === ";" }) < BATCH)
        continue;
      yield batch;
      batch = [];
    }
    yield batch;
  } catch (error) {
    throw error instanceof ProctorError
      ? error
      : refuse(undefined, `this is not valid CSV: ${messageOf(error)}.`);
  } finally {
    text.destroy();
  }
}
