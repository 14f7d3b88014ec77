const isContinuation = (byte: number | undefined) => byte !== undefined && byte >> 6 === 0b10;

/** Keeps the head and the tail of a stream of any length, in bounded memory. */
export class ClippedOutput {
  readonly #half: number;
  #chunks: Buffer[] = [];
  #held = 0;
  #total = 0;

  constructor(limit: number) {
    this.#half = Math.floor(limit / 2);
  }

  get truncated(): boolean {
    return this.#total > 2 * this.#half;
  }

  add(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#held += chunk.length;
    this.#total += chunk.length;
    if (this.#held <= 8 * this.#half && this.#chunks.length <= 4096) return;
    const kept = this.bytes();
    this.#chunks = [kept];
    this.#held = kept.length;
  }

  /** The head and then the tail, with nothing between them. */
  bytes(): Buffer {
    const all = Buffer.concat(this.#chunks);
    return this.truncated
      ? Buffer.concat([all.subarray(0, this.#half), all.subarray(all.length - this.#half)])
      : all;
  }

  /** As text, with a mark where bytes were left out. The cut splits no character. */
  text(): string {
    const bytes = this.bytes();
    if (!this.truncated) return bytes.toString();
    // A streaming decoder holds back a character that has not arrived whole.
    const head = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes.subarray(0, this.#half), {
      stream: true,
    });
    let start = this.#half;
    while (start < this.#half + 3 && isContinuation(bytes[start])) start++;
    return `${head}\n[... ${this.#total - bytes.length} bytes left out ...]\n${bytes.subarray(start).toString()}`;
  }
}
