import type { Duplex } from "node:stream";
import { messageOf, ProctorError } from "../errors.js";
import type { GuestStdio } from "./backend.js";
import { encodeFrame, FRAME, type Frame, FrameDecoder, MARKER } from "./frames.js";

/** One conversation on a pipe. It ends with a `done` frame, or with the pipe. */
export interface Channel {
  /** Throws if the frame is not what the guest may send now. */
  receive(frame: Frame): void;
  fail(error: ProctorError): void;
  isCommand?: boolean;
}

export type Send = ((type: number, payload?: Buffer) => void) & { channel: number };

export interface PipeStdio extends GuestStdio {
  /** Finds out which limit ended the container, or else its exit status. It never rejects. */
  explainEnd?(): Promise<ProctorError | number | undefined>;
}

const REPLY_TIMEOUT_MS = 120_000;

/** The connection to one guest. An agent may be root beside it, so whatever arrives is hostile input. */
export class Pipe {
  /** Resolves, with the reason, once the pipe is of no more use. */
  readonly closed: Promise<ProctorError>;
  /** For the sandbox that is using it now. */
  onClose: ((reason: ProctorError) => void) | undefined;
  readonly #socket: Duplex;
  readonly #channels = new Map<number, Channel>();
  #lastChannel = 0;
  #failure: ProctorError | undefined;
  #onClosed!: (reason: ProctorError) => void;

  /** `container` names what is at the other end, for the message that says it has ended. `defer` decides how long frames are gathered. */
  constructor(
    { socket, output, explainEnd }: PipeStdio,
    container = "its container",
    private readonly defer: (flush: () => void) => void = process.nextTick,
  ) {
    this.#socket = socket;
    this.closed = new Promise((resolve) => {
      this.#onClosed = resolve;
    });
    const frames = new FrameDecoder();
    let lastWords = "";
    socket.on("data", (chunk: Buffer) => {
      if (this.#failure) return;
      try {
        for (const { isStdout, data } of output.decode(chunk)) {
          if (isStdout) for (const frame of frames.decode(data)) this.#deliver(frame);
          else lastWords += data.subarray(0, Math.max(0, 500 - lastWords.length)).toString();
        }
      } catch (error) {
        this.lose(`its guest broke the protocol: ${messageOf(error)}`);
      }
    });
    let explaining: Promise<ProctorError | number | undefined> | undefined;
    const end = (why: string) => {
      if (this.#failure || !explainEnd) return this.lose(why);
      explaining ??= explainEnd();
      void explaining.then((found) =>
        found instanceof ProctorError
          ? this.close(found)
          : this.lose(found === undefined ? why : `${why} (status ${found})`),
      );
    };
    const ended = () => end(`${container} ended${lastWords && `, saying: ${lastWords.trim()}`}`);
    socket.on("end", ended).on("close", ended);
    socket.on("error", (error) =>
      error instanceof ProctorError
        ? this.close(error)
        : end(`the connection to the engine broke: ${error.message}`),
    );
    socket.write(MARKER);
  }

  get failure(): ProctorError | undefined {
    return this.#failure;
  }

  get openCommands(): number {
    return [...this.#channels.values()].filter(({ isCommand }) => isCommand).length;
  }

  open(channel: Channel): Send {
    if (this.#failure) throw this.#failure;
    const id = ++this.#lastChannel;
    this.#channels.set(id, channel);
    const send = (type: number, payload: Buffer = Buffer.alloc(0)) => {
      if (!this.#channels.has(id)) return;
      // Frames that are sent together leave in one write, which is one trip through the engine.
      if (this.#socket.writableCorked === 0) {
        this.#socket.cork();
        this.defer(() => this.#socket.uncork());
      }
      this.#socket.write(encodeFrame({ type, channel: id, payload }));
    };
    return Object.assign(send, { channel: id });
  }

  /** Sends one frame, and gives the reply as `read` understands it. */
  request<T>(type: number, body: object, read: (reply: unknown) => T): Promise<T> {
    const timer = setTimeout(() => this.lose("its guest does not answer"), REPLY_TIMEOUT_MS);
    return new Promise<T>((resolve, fail) => {
      const receive = (frame: Frame) => {
        if (frame.type !== FRAME.done)
          throw new Error(`a frame of type ${frame.type} came in place of a reply`);
        resolve(read(JSON.parse(frame.payload.toString())));
      };
      this.open({ receive, fail })(type, Buffer.from(JSON.stringify(body)));
    }).finally(() => clearTimeout(timer));
  }

  lose(why: string): void {
    this.close(new ProctorError("sandbox_lost", `The sandbox is gone: ${why}.`));
  }

  /** Has the guest exit at once, where otherwise it would wait its turn. */
  dismiss(why: string): void {
    this.#socket.end(encodeFrame({ type: FRAME.exit, channel: 0, payload: Buffer.alloc(0) }), () =>
      this.#socket.destroy(),
    );
    this.lose(why);
  }

  /** Fails everything under way with `reason`. The guest exits when it sees its pipe close. */
  close(reason: ProctorError): void {
    if (this.#failure) return;
    this.#failure = reason;
    if (!this.#socket.writableEnded) this.#socket.destroy();
    const open = [...this.#channels.values()];
    this.#channels.clear();
    for (const channel of open) channel.fail(reason);
    this.onClose?.(reason);
    this.#onClosed(reason);
  }

  #deliver(frame: Frame): void {
    const channel = this.#channels.get(frame.channel);
    if (!channel) {
      // Credit for stdin may trail the end of its command.
      if (frame.type === FRAME.credit && frame.channel <= this.#lastChannel) return;
      throw new Error(`a frame came on channel ${frame.channel}, which is not open`);
    }
    channel.receive(frame);
    if (frame.type === FRAME.done) this.#channels.delete(frame.channel);
  }
}
