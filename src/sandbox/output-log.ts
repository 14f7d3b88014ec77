import type { OutputName } from "./command-channel.js";

/** Some output, and its place among all the bytes of both streams. */
export interface OutputPiece {
  name: OutputName;
  offset: number;
  data: Buffer;
}

/** Small writes to one stream are joined up to this size. */
const JOINED = 4096;
/** A command that alternates between its streams makes a piece with each write, so their number is bounded too. */
const MOST_PIECES = 4096;

/** The latest output of a command, in order and in bounded memory. */
export class OutputLog {
  /** The number of bytes that have ever been added. */
  end = 0;
  readonly #pieces: OutputPiece[] = [];

  constructor(private readonly limit: number) {}

  add(name: OutputName, data: Buffer): void {
    const last = this.#pieces.at(-1);
    if (last?.name === name && last.data.length + data.length <= JOINED)
      last.data = Buffer.concat([last.data, data]);
    // It is copied, because a slice would keep the whole of a larger buffer in memory.
    else if (data.length > 0) this.#pieces.push({ name, offset: this.end, data: Buffer.from(data) });
    this.end += data.length;
    while (
      this.#pieces.length > MOST_PIECES ||
      this.end - (this.#pieces[1]?.offset ?? this.end) >= this.limit
    )
      this.#pieces.shift();
  }

  /** The output at an offset, or the oldest that is still kept. It is undefined if there is none yet. */
  from(offset: number): OutputPiece | undefined {
    const piece = this.#pieces.find((each) => each.offset + each.data.length > offset);
    if (!piece) return undefined;
    const skipped = Math.max(0, offset - piece.offset);
    return { name: piece.name, offset: piece.offset + skipped, data: piece.data.subarray(skipped) };
  }
}
