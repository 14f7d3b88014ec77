import { ProctorError } from "../../errors.js";
import { formatBytes, LIMITS } from "../../limits.js";
import { type FileRow, type RowSource, textOf } from "./source.js";

/** Reads a file with one JSON object on each line, a batch at a time. Blank lines are skipped. */
export async function* readJsonl(source: RowSource): AsyncGenerator<FileRow[]> {
  let [line, rest] = [0, ""];
  const rowsOf = (lines: string[]) =>
    lines.flatMap((text) => {
      line++;
      // `trim` also takes the byte-order marks of files that were joined.
      const json = text.trim();
      return json ? { json, line } : [];
    });
  for await (const text of textOf(source)) {
    const lines = text.split("\n");
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    yield rowsOf(lines);
    if (rest.length > LIMITS.row)
      throw new ProctorError(
        "bad_task",
        `${source.name}:${line + 1}: a row is over the limit of ${formatBytes(LIMITS.row)}.`,
      );
  }
  yield rowsOf([rest]);
}
