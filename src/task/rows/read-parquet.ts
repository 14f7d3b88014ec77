import { messageOf, ProctorError } from "../../errors.js";
import type { FileRow, RowSource } from "./source.js";

/** JSON has no 64-bit integers or bytes. An integer too large for a number keeps its digits as text. */
function asJson(_key: string, value: unknown): unknown {
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  return value instanceof Uint8Array ? Buffer.from(value).toString("base64") : value;
}

/** A 32-bit float read as a double has digits that nobody wrote, such as 0.10000000149011612. */
function shortest(value: unknown): unknown {
  if (typeof value !== "number" || !Number.isFinite(value)) return value;
  for (let digits = 1; ; digits++)
    if (Math.fround(Number(value.toPrecision(digits))) === value) return Number(value.toPrecision(digits));
}

/** Reads a Parquet file, one row group at a time. */
export async function* readParquet({ name, content }: RowSource): AsyncGenerator<FileRow[]> {
  const [{ asyncBufferFromFile, parquetMetadataAsync, parquetReadObjects, parquetSchema }, { compressors }] =
    await Promise.all([import("hyparquet"), import("hyparquet-compressors")]);
  try {
    const file =
      typeof content === "string"
        ? await asyncBufferFromFile(content)
        : {
            byteLength: content.length,
            slice: (start: number, end?: number) => new Uint8Array(content.subarray(start, end)).buffer,
          };
    const metadata = await parquetMetadataAsync(file);
    const floats = parquetSchema(metadata).children.flatMap(({ element }) =>
      element.type === "FLOAT" ? element.name : [],
    );
    let rowStart = 0;
    for (const group of metadata.row_groups) {
      const rowEnd = rowStart + Number(group.num_rows);
      const rows = await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd });
      for (const row of rows) for (const column of floats) row[column] = shortest(row[column]);
      while (rows.length > 0)
        yield rows.splice(0, 1000).map((row) => ({ json: JSON.stringify(row, asJson) }));
      rowStart = rowEnd;
    }
  } catch (cause) {
    throw new ProctorError("bad_task", `${name} could not be read as Parquet: ${messageOf(cause)}.`, {
      cause,
    });
  }
}
