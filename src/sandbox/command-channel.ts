import { z } from "zod";
import { ProctorError } from "../errors.js";
import { CHUNK, FRAME, type Frame, WINDOW } from "./frames.js";
import type { Pipe, Send } from "./pipe.js";
import { SIGNALS, type SignalName, type TerminalSize } from "./terminal.js";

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
  /** In place of a command: the next connection to this Unix socket, or this ADDRESS:PORT. */
  accept?: string;
  /** Or a new connection to this ADDRESS:PORT. */
  dial?: string;
  /** Or from now on, start the programs that a grader beside the sandbox orders on this Unix socket. */
  orders?: string;
  /** Or a request about the connections and DNS queries that leave the sandbox. */
  outbound?: "open" | "close" | "connection" | "query" | "answer";
  /** Each direction of the connection ends by itself. */
  tunnel?: boolean;
  env: Record<string, string>;
  cwd: string;
  user: string;
  timeout: number;
  /** Even as root, it leaves the container fit for reuse. */
  trusted?: boolean;
  /** At its timeout, only its own process is killed, and what it has started lives on. */
  sparesChildren?: boolean;
  /** The size of its terminal, if it has one in place of pipes. */
  terminal?: TerminalSize;
  /** The guest sends an empty piece of output as soon as the command runs. */
  announces?: boolean;
  /** Without it, the command reads from /dev/null. */
  hasInput: boolean;
  /** The guest may run this applet as root in its own process. `input` is then all of its input, in base64. */
  inline?: boolean;
  input?: string;
  /** Nobody looks at the output before the command ends, so the guest may hold some back. */
  collected: boolean;
}

export type OutputName = "stdout" | "stderr";

/** Takes a piece of output, and says whether it is ready for more. If not, it calls `resume` later. */
export type Consumer = (name: OutputName, data: Buffer) => boolean;

/** How long a guest may stay silent about a command that should have ended. */
const GRACE_MS = 60_000;

/** One command's side of the pipe's protocol: its credit in both directions, and its end. */
export class CommandChannel {
  readonly exited: Promise<Exit>;
  readonly #pipe: Pipe;
  readonly #send: Send;
  #consume: Consumer;
  /** Bytes of output for which the guest has no new credit yet. */
  readonly #unpaid = { stdout: 0, stderr: 0 };
  #credit = WINDOW;
  #onCredit: (() => void) | undefined;
  #hasEnded = false;
  #watchdog: NodeJS.Timeout | undefined;

  /** Aborting kills the command. */
  constructor(pipe: Pipe, request: SpawnRequest, consume: Consumer, signal?: AbortSignal) {
    this.#pipe = pipe;
    this.#consume = consume;
    let settle!: { resolve(exit: Exit): void; reject(error: Error): void };
    this.exited = new Promise((resolve, reject) => {
      settle = { resolve, reject };
    });
    const kill = () => this.kill();
    const end = (outcome: Exit | Error) => {
      this.#hasEnded = true;
      clearTimeout(this.#watchdog);
      signal?.removeEventListener("abort", kill);
      this.#onCredit?.();
      if (outcome instanceof Error) settle.reject(outcome);
      else settle.resolve(outcome);
    };
    this.#send = pipe.open({
      fail: end,
      isCommand: (request.accept ?? request.dial ?? request.outbound) === undefined,
      receive: (frame) => {
        if (frame.type !== FRAME.done) return this.#receive(frame);
        const { refused, ...exit } = Reply.parse(JSON.parse(frame.payload.toString()));
        end(refused ? new ProctorError("bad_request", `The command cannot run: ${refused}.`) : exit);
      },
    });
    this.#send(FRAME.spawn, Buffer.from(JSON.stringify(request)));
    signal?.addEventListener("abort", kill);
    if (request.timeout > 0) this.#expectEnd(request.timeout * 1000);
  }

  /** Lets more of an output come. */
  resume(name: OutputName): void {
    if (this.#unpaid[name] < WINDOW / 4) return;
    const payload = Buffer.of(FRAME[name], 0, 0, 0, 0);
    payload.writeUInt32BE(this.#unpaid[name], 1);
    this.#unpaid[name] = 0;
    this.#send(FRAME.credit, payload);
  }

  /** Calls `done` once all of `data` is on its way, or the command has ended. One write at a time. */
  write(data: Buffer, done: () => void): void {
    let rest = data;
    while (rest.length > 0 && this.#credit > 0 && !this.#hasEnded) {
      const chunk = rest.subarray(0, Math.min(CHUNK, this.#credit));
      this.#send(FRAME.stdin, chunk);
      this.#credit -= chunk.length;
      rest = rest.subarray(chunk.length);
    }
    const isThrough = rest.length === 0 || this.#hasEnded;
    this.#onCredit = isThrough ? undefined : () => this.write(rest, done);
    if (isThrough) done();
  }

  endInput(): void {
    this.#send(FRAME.stdinEnd);
  }

  /** Once the signal aborts, the command ends as it would at its timeout. */
  expireOn(signal: AbortSignal): void {
    const expire = () => {
      if (this.#hasEnded) return;
      this.#send(FRAME.expire);
      this.#expectEnd(0);
    };
    if (signal.aborted) expire();
    else signal.addEventListener("abort", expire, { once: true });
  }

  signal(name: SignalName): void {
    this.#send(FRAME.signal, Buffer.of(SIGNALS[name]));
  }

  resize({ rows, cols }: TerminalSize): void {
    this.#send(FRAME.resize, Buffer.of(rows >> 8, rows, cols >> 8, cols));
  }

  /** Ends the command's whole tree, and discards the rest of its output. */
  kill(): void {
    if (this.#hasEnded) return;
    this.#send(FRAME.kill);
    this.#consume = () => true;
    this.resume("stdout");
    this.resume("stderr");
    this.#expectEnd(0);
  }

  #receive({ type, payload }: Frame): void {
    if (type === FRAME.credit) {
      this.#credit += payload.readUInt32BE(1);
      if (this.#credit > WINDOW) throw new Error("credit came for input that was never sent");
      this.#onCredit?.();
      return;
    }
    if (type !== FRAME.stdout && type !== FRAME.stderr)
      throw new Error(`a command got a frame of type ${type}`);
    const name = type === FRAME.stdout ? "stdout" : "stderr";
    this.#unpaid[name] += payload.length;
    if (this.#unpaid[name] > WINDOW) throw new Error("output came without credit");
    if (this.#consume(name, payload)) this.resume(name);
  }

  #expectEnd(afterMs: number): void {
    clearTimeout(this.#watchdog);
    this.#watchdog = setTimeout(() => {
      // A guest that waits for a slow reader is not at fault.
      if (Object.values(this.#unpaid).includes(WINDOW)) this.#expectEnd(0);
      else this.#pipe.lose("its guest did not end a command in time");
    }, afterMs + GRACE_MS);
  }
}
