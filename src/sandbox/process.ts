import { Readable, Writable } from "node:stream";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import { CHUNK, FRAME, type Frame, WINDOW } from "./frames.js";
import type { Pipe, Send } from "./pipe.js";

export const Exit = z.object({
  exitCode: z.int().min(0).max(255).describe("128 plus the signal's number, if a signal ended it."),
  timedOut: z.boolean().default(false),
  outOfMemory: z.boolean().default(false).describe("The kernel killed a process of the sandbox meanwhile."),
  pidsExhausted: z.boolean().default(false).describe("The pids limit refused a process or thread meanwhile."),
});
export type Exit = z.output<typeof Exit>;

const Reply = Exit.extend({ refused: z.string().optional() });

export interface SpawnRequest {
  argv?: string[];
  shell?: string;
  env: Record<string, string>;
  cwd: string;
  user: string;
  timeout: number;
}

/** How long a guest may stay silent about a command that should have ended. */
const GRACE_MS = 60_000;

/** One output stream. The guest gets credit only as fast as the stream is read. */
class Output {
  readonly stream = new Readable({
    read: () => this.#grant(),
    destroy: (error, done) => done(this.#drop(error)),
  });
  #unpaid = 0;

  constructor(private readonly pay: (bytes: number) => void) {}

  get isStalled(): boolean {
    return this.#unpaid === WINDOW;
  }

  receive(data: Buffer): void {
    this.#unpaid += data.length;
    if (this.#unpaid > WINDOW) throw new Error("output came without credit");
    if (this.stream.destroyed || this.stream.push(data)) this.#grant();
  }

  #grant(): void {
    if (this.#unpaid < WINDOW / 4) return;
    this.pay(this.#unpaid);
    this.#unpaid = 0;
  }

  /** Nobody reads any more, so the rest is discarded as it comes. */
  #drop(error: Error | null): Error | null {
    this.#grant();
    return error;
  }
}

/** A running command. Read or destroy both outputs: a command whose output is unread waits. */
export class SandboxProcess {
  readonly stdin: Writable;
  readonly stdout: Readable;
  readonly stderr: Readable;
  /** A command that fails is a result. This rejects only if it could not be run, or the sandbox is gone. */
  readonly exited: Promise<Exit>;
  readonly #pipe: Pipe;
  readonly #send: Send;
  readonly #outputs: Map<number, Output>;
  #credit = WINDOW;
  #onCredit: (() => void) | undefined;
  #hasEnded = false;
  #watchdog: NodeJS.Timeout | undefined;

  /** @internal */
  constructor(pipe: Pipe, request: SpawnRequest) {
    const [stdout, stderr] = [this.#output(FRAME.stdout), this.#output(FRAME.stderr)];
    this.#pipe = pipe;
    this.#outputs = new Map([
      [FRAME.stdout, stdout],
      [FRAME.stderr, stderr],
    ]);
    this.stdout = stdout.stream;
    this.stderr = stderr.stream;
    this.stdin = new Writable({
      write: (data: Buffer, _, done) => this.#write(data, done),
      // Whether it ends or breaks, the command sees the end of its input.
      destroy: (error, done) => {
        this.#send(FRAME.stdinEnd);
        done(error);
      },
    });

    let settle!: { resolve(exit: Exit): void; reject(error: Error): void };
    this.exited = new Promise((resolve, reject) => {
      settle = { resolve, reject };
    });
    this.exited.catch(() => {});
    this.#send = pipe.open({
      fail: (error) => this.#end(() => settle.reject(error)),
      receive: (frame) => {
        if (frame.type !== FRAME.done) return this.#receive(frame);
        const { refused, ...exit } = Reply.parse(JSON.parse(frame.payload.toString()));
        const refusal = refused && new ProctorError("bad_request", `The command cannot run: ${refused}.`);
        this.#end(() => (refusal ? settle.reject(refusal) : settle.resolve(exit)));
      },
    });
    this.#send(FRAME.spawn, Buffer.from(JSON.stringify(request)));
    if (request.timeout > 0) this.#expectEnd(request.timeout * 1000);
  }

  /** Ends the command's whole tree, and discards the rest of its output. */
  kill(): void {
    if (this.#hasEnded) return;
    this.#send(FRAME.kill);
    this.stdout.destroy();
    this.stderr.destroy();
    this.#expectEnd(0);
  }

  #output(stream: number): Output {
    return new Output((bytes) => {
      const payload = Buffer.of(stream, 0, 0, 0, 0);
      payload.writeUInt32BE(bytes, 1);
      this.#send(FRAME.credit, payload);
    });
  }

  #receive({ type, payload }: Frame): void {
    const output = this.#outputs.get(type);
    if (output) {
      output.receive(payload);
      return;
    }
    if (type !== FRAME.credit) throw new Error(`a command got a frame of type ${type}`);
    this.#credit += payload.readUInt32BE(1);
    if (this.#credit > WINDOW) throw new Error("credit came for input that was never sent");
    this.#onCredit?.();
  }

  #write(data: Buffer, done: () => void): void {
    let rest = data;
    while (rest.length > 0 && this.#credit > 0 && !this.#hasEnded) {
      const chunk = rest.subarray(0, Math.min(CHUNK, this.#credit));
      this.#send(FRAME.stdin, chunk);
      this.#credit -= chunk.length;
      rest = rest.subarray(chunk.length);
    }
    const isThrough = rest.length === 0 || this.#hasEnded;
    this.#onCredit = isThrough ? undefined : () => this.#write(rest, done);
    if (isThrough) done();
  }

  #expectEnd(afterMs: number): void {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => {
      // A guest that waits for a slow reader is not at fault.
      if ([...this.#outputs.values()].some(({ isStalled }) => isStalled)) this.#expectEnd(0);
      else this.#pipe.lose("its guest did not end a command in time");
    }, afterMs + GRACE_MS);
  }

  #end(settle: () => void): void {
    this.#hasEnded = true;
    clearTimeout(this.#watchdog);
    for (const { stream } of this.#outputs.values()) stream.push(null);
    this.#onCredit?.();
    settle();
  }
}
