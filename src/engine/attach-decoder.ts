const DOCKER_HEADER = 8;
const NOTHING: Buffer = Buffer.alloc(0);

/** Undoes Docker's multiplexing of stdout and stderr, holding back no more than a header. */
export class AttachDecoder {
  #header = NOTHING;
  #left = 0;
  #isStdout = true;

  *decode(chunk: Buffer): Generator<{ isStdout: boolean; data: Buffer }> {
    for (let rest = chunk; rest.length > 0; ) {
      const data = rest.subarray(0, this.#left || DOCKER_HEADER - this.#header.length);
      rest = rest.subarray(data.length);
      if (this.#left > 0) {
        this.#left -= data.length;
        yield { isStdout: this.#isStdout, data };
        continue;
      }
      this.#header = this.#header.length === 0 ? data : Buffer.concat([this.#header, data]);
      if (this.#header.length < DOCKER_HEADER) return;
      this.#isStdout = this.#header[0] === 1;
      this.#left = this.#header.readUInt32BE(4);
      this.#header = NOTHING;
    }
  }
}
