/** Collects a stream into one buffer. `buffer` of node:stream/consumers goes through a Blob, which is far slower. */
export async function allBytes(chunks: AsyncIterable<Uint8Array>): Promise<Buffer> {
  const all: Uint8Array[] = [];
  for await (const chunk of chunks) all.push(chunk);
  return Buffer.concat(all);
}

/** Reads a stream until it ends or `size` bytes have come. `rest` is absent if it ended. */
export async function readHead(
  source: AsyncIterable<Uint8Array>,
  size: number,
): Promise<{ head: Buffer; rest?: AsyncIterator<Uint8Array> }> {
  const [iterator, chunks] = [source[Symbol.asyncIterator](), [] as Uint8Array[]];
  for (let length = 0; length < size; ) {
    const next = await iterator.next();
    if (next.done) return { head: Buffer.concat(chunks) };
    chunks.push(next.value);
    length += next.value.length;
  }
  return { head: Buffer.concat(chunks), rest: iterator };
}

/** Joins again what `readHead` has divided. */
export async function* rejoined({
  head,
  rest,
}: Awaited<ReturnType<typeof readHead>>): AsyncGenerator<Uint8Array> {
  try {
    yield head;
    if (rest) yield* { [Symbol.asyncIterator]: () => rest };
  } finally {
    await rest?.return?.();
  }
}

export type Bytes = string | Uint8Array | AsyncIterable<Uint8Array>;

export async function* chunksOf(content: Bytes): AsyncGenerator<Uint8Array> {
  if (typeof content === "string") yield Buffer.from(content);
  else if (content instanceof Uint8Array) yield content;
  else yield* content;
}
