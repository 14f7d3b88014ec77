import { createReadStream } from "node:fs";
import { encodingOf } from "../../decode-text.js";
import { ProctorError } from "../../errors.js";
import { KiB } from "../../limits.js";

/** A file of rows. */
export interface RowSource {
  /** For messages. Its extension says the format. */
  name: string;
  /** The content, or a path on this machine. */
  content: Buffer | string;
  /** The columns that the task uses, by which a table's header is recognized. */
  needed: readonly string[];
}

/** A row as its file has it. */
export interface FileRow {
  /** A JSON object. */
  json: string;
  /** Absent in a file that is not text. */
  line?: number;
  /** Whether the file separates its cells with semicolons, as spreadsheets do where the decimal mark is a comma. */
  hasDecimalCommas?: boolean;
}

export const CHUNK = 256 * KiB;

async function* bytesOf({ content }: RowSource): AsyncGenerator<Buffer> {
  if (typeof content === "string") yield* createReadStream(content, { highWaterMark: CHUNK });
  else
    for (let start = 0; start < content.length; start += CHUNK) yield content.subarray(start, start + CHUNK);
}

/** Streams a file as `decodeText` reads it: UTF-8 or UTF-16, with or without a byte-order mark, and any line ends. */
export async function* textOf(source: RowSource): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  let [line, endedInReturn] = [1, false];
  const decoded = (bytes?: Buffer) => {
    try {
      return decoder?.decode(bytes, { stream: bytes !== undefined }) ?? "";
    } catch (cause) {
      const lossy = new TextDecoder(decoder?.encoding).decode(bytes);
      line += lossy.slice(0, lossy.indexOf("\uFFFD", 3)).split("\n").length - 1;
      throw new ProctorError(
        "bad_task",
        `${source.name}:${line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.`,
        { cause },
      );
    }
  };
  for await (const bytes of bytesOf(source)) {
    decoder ??= new TextDecoder(encodingOf(bytes), { fatal: true });
    const raw = decoded(bytes);
    const text = (endedInReturn ? raw.replace(/^\n/, "") : raw).replace(/\r\n?/g, "\n");
    endedInReturn = raw.endsWith("\r");
    for (let at = text.indexOf("\n"); at >= 0; at = text.indexOf("\n", at + 1)) line++;
    yield text;
  }
  decoded();
}
