import { KiB } from "../limits.js";

/**
 * The pipe's framing. Each side sends the marker, then frames: a type (1 byte), a channel (4),
 * a length (4) and a payload, big-endian. images/guest/frame.go is the other end.
 */
export const FRAME = {
  hello: 1,
  spawn: 2,
  stdin: 3,
  stdinEnd: 4,
  kill: 5,
  endAll: 6,
  credit: 7,
  stdout: 8,
  stderr: 9,
  done: 10,
  reset: 11,
  exit: 12,
  anyLeft: 13,
  signal: 14,
  resize: 15,
  expire: 16,
} as const;

export const MARKER = Buffer.from("\0proctor-pipe-1\n");
/** The largest payload that a guest may send. */
export const CHUNK = 64 * KiB;
/** How many bytes of one stream may be on their way before its reader grants more. */
export const WINDOW = 512 * KiB;

const HEADER = 9;
const MAX_PREAMBLE = 4 * KiB;
const NOTHING: Buffer = Buffer.alloc(0);

export interface Frame {
  type: number;
  channel: number;
  payload: Buffer;
}

export function encodeFrame({ type, channel, payload }: Frame): Buffer {
  const frame = Buffer.allocUnsafe(HEADER + payload.length);
  frame.writeUInt8(type, 0);
  frame.writeUInt32BE(channel, 1);
  frame.writeUInt32BE(payload.length, 5);
  payload.copy(frame, HEADER);
  return frame;
}

const joined = (held: Buffer, more: Buffer) => (held.length === 0 ? more : Buffer.concat([held, more]));

/** Splits a guest's stdout into frames. It throws on the first thing that breaks the protocol. */
export class FrameDecoder {
  #held = NOTHING;
  #started = false;

  *decode(chunk: Buffer): Generator<Frame> {
    this.#held = joined(this.#held, chunk);
    if (!this.#started) {
      const at = this.#held.indexOf(MARKER);
      if (at < 0 && this.#held.length > MAX_PREAMBLE + MARKER.length) throw new Error("no marker came");
      if (at < 0) return;
      this.#started = true;
      this.#held = this.#held.subarray(at + MARKER.length);
    }
    while (this.#held.length >= HEADER) {
      const held = this.#held;
      const length = held.readUInt32BE(5);
      if (length > CHUNK) throw new Error(`a frame claims ${length} bytes`);
      if (held.length < HEADER + length) return;
      this.#held = held.subarray(HEADER + length);
      yield {
        type: held.readUInt8(0),
        channel: held.readUInt32BE(1),
        payload: held.subarray(HEADER, HEADER + length),
      };
    }
  }
}
