import { MiB } from "../../limits.js";
import type { Trees } from "../../store/trees.js";
import { contentOf, type FileEntry, fileOf } from "../../tree/tree.js";
import type { RawRow, Rows } from "./row.js";

/** A task's rows as a run keeps them: in parts, so that whoever plays a row reads only the rows near it. */
export interface StoredRows {
  count: number;
  /** Each is a tree of one file, with a line for each row: its id, a tab and its JSON. */
  parts: { tree: string; count: number }[];
}

const PART = { rows: 2000, characters: MiB };

/** Saves rows, and returns their ids too. */
export async function storeRows(trees: Trees, rows: Rows): Promise<{ stored: StoredRows; ids: string[] }> {
  const [parts, ids]: [StoredRows["parts"], string[]] = [[], []];
  let [lines, size] = [[] as string[], 0];
  const save = async () => {
    if (lines.length > 0)
      parts.push({ tree: await trees.save([fileOf("rows", lines.join("\n"))]), count: lines.length });
    [lines, size] = [[], 0];
  };
  for await (const batch of rows.read())
    for (const { id, json } of batch) {
      ids.push(id);
      size += json.length;
      if (lines.push(`${id}\t${json}`) >= PART.rows || size >= PART.characters) await save();
    }
  await save();
  return { stored: { count: ids.length, parts }, ids };
}

/** Reads stored rows in order or by position. It keeps the part that it read last. */
export class RowReader implements Rows {
  readonly count: number;
  #held: { tree: string; rows: Promise<RawRow[]> } | undefined;

  constructor(
    private readonly trees: Trees,
    private readonly stored: StoredRows,
  ) {
    this.count = stored.count;
  }

  async *read(): AsyncGenerator<RawRow[]> {
    for (const { tree } of this.stored.parts) yield await this.#load(tree);
  }

  async at(position: number): Promise<RawRow> {
    let offset = position;
    for (const { tree, count } of this.stored.parts) {
      if (offset >= count) {
        offset -= count;
        continue;
      }
      if (this.#held?.tree !== tree) this.#held = { tree, rows: this.#load(tree) };
      const rows = await this.#held.rows.catch((error) => {
        this.#held = undefined;
        throw error;
      });
      return rows[offset] as RawRow;
    }
    throw new RangeError(`There is no row at position ${position}.`);
  }

  async #load(tree: string): Promise<RawRow[]> {
    const [file] = await this.trees.get(tree);
    return String(await contentOf(file as FileEntry))
      .split("\n")
      .map((line) => {
        const tab = line.indexOf("\t");
        return { id: line.slice(0, tab), json: line.slice(tab + 1) };
      });
  }
}
