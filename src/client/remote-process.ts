import { Readable, Writable } from "node:stream";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { MiB } from "../limits.js";
import type { Exit, OutputName } from "../sandbox/command-channel.js";
import type { SandboxProcess } from "../sandbox/process.js";
import { type SignalName, SignalRequest, TerminalSize } from "../sandbox/terminal.js";
import { eventsIn } from "./events.js";
import type { SandboxLink } from "./sandbox-link.js";
import { connectionFailed, errorOf, path, type Request } from "./transport.js";

/** A running command, as streams. Read or destroy both outputs: they share a connection, so one holds up the other. */
export class RemoteProcess implements Omit<SandboxProcess, "started"> {
  readonly stdin: Writable = new Writable({
    highWaterMark: MiB,
    writev: (writes, done) => this.#send(Buffer.concat(writes.map(({ chunk }) => chunk)), done),
    // Whether the stream ends or breaks, a command of this caller's sees the end. A background process sees only an end.
    destroy: (error, done) =>
      this.#isOwn || this.stdin.writableEnded ? this.#send(undefined, () => done(error)) : done(error),
  });
  readonly stdout: Readable = this.#output();
  readonly stderr: Readable = this.#output();
  /** A command that fails is a result. This rejects only if it could not be run, or was cut off. */
  readonly exited: Promise<Exit>;
  readonly #link: SandboxLink;
  readonly #isOwn: boolean;
  /** @internal */
  protected readonly hangUp = new AbortController();
  /** @internal The offset after the last output, which only a background process has. */
  protected received = 0;
  /** @internal Its id on the server, or nothing if it never started. */
  readonly started: Promise<string | undefined>;
  #sending: Promise<unknown> = Promise.resolve();
  #onRoom = () => {};
  #isKilled = false;
  #hasEnded = false;

  /** @internal */
  constructor(link: SandboxLink, route: string, request: Request, signal?: AbortSignal) {
    [this.#link, this.#isOwn] = [link, request.method === "POST"];
    let onStarted!: (id?: string) => void;
    this.started = new Promise((resolve) => {
      onStarted = resolve;
    });
    const kill = () => this.kill();
    signal?.addEventListener("abort", kill);
    this.exited = this.#follow(route, request, onStarted);
    const end = () => {
      this.#hasEnded = true;
      onStarted();
      signal?.removeEventListener("abort", kill);
      this.stdout.push(null);
      this.stderr.push(null);
    };
    this.exited.then(end, end);
  }

  /** Ends the command's whole tree, and discards the rest of its output. */
  kill(): void {
    if (this.#isKilled) return;
    this.#isKilled = true;
    this.#onRoom();
    void this.#tell("", { method: "DELETE" });
  }

  /** Signals the command's process group. In a terminal, SIGINT, SIGQUIT and SIGTSTP go to the foreground job. */
  signal(name: SignalName): void {
    void this.#tell("/signal", { method: "POST", json: parseInput(SignalRequest, { signal: name }) });
  }

  /** Changes the size of the command's terminal, before any input that is written later. */
  resize(size: TerminalSize): void {
    const request = { method: "POST", json: parseInput(TerminalSize, size) } as const;
    this.#sending = this.#sending.then(() => this.#tell("/resize", request));
  }

  async #follow(route: string, given: Request, onStarted: (id: string) => void): Promise<Exit> {
    const request = { ...given, signal: this.hangUp.signal };
    request.signal.addEventListener("abort", () => this.#onRoom());
    let exit: Exit | undefined;
    // It reads past the last event, so that the connection can be used again.
    for await (const { event, data } of eventsIn(this.#link.stream(route, request))) {
      const said = JSON.parse(data);
      if (event === "started") onStarted(said.id);
      if (event === "stdout" || event === "stderr")
        await this.#receive(event, Buffer.from(said.data, "base64"), said.offset);
      if (event === "error") throw errorOf(said.error);
      if (event === "exit") exit = said;
    }
    if (exit) return exit;
    throw connectionFailed("The command's stream ended before the command did.");
  }

  async #receive(name: OutputName, data: Buffer, offset = 0): Promise<void> {
    const output = this[name];
    this.hangUp.signal.throwIfAborted();
    this.received = offset + data.length;
    if (this.#isKilled || output.destroyed || output.push(data)) return;
    await new Promise<void>((resolve) => {
      this.#onRoom = () => {
        if (
          this.#isKilled ||
          this.hangUp.signal.aborted ||
          output.destroyed ||
          output.readableLength < 2 * MiB
        )
          resolve();
      };
      this.#onRoom();
    });
  }

  #output(): Readable {
    // `read` is called before the bytes that are being taken have left the buffer.
    const wake = () => queueMicrotask(() => this.#onRoom());
    return new Readable({
      highWaterMark: 2 * MiB,
      read: wake,
      destroy: (error, done) => {
        wake();
        done(error);
      },
    });
  }

  /** Input goes in order, one request at a time. No bytes is its end. */
  #send(bytes: Buffer | undefined, done: () => void): void {
    const request = { method: "POST", bytes, query: { end: !bytes } } as const;
    this.#sending = this.#sending.then(() => this.#tell("/stdin", request)).then(() => done());
  }

  /** A command that has missed some input, or a kill, must not go on as if it had not. */
  async #tell(end: string, request: Request): Promise<void> {
    const id = await this.started;
    if (id === undefined || this.#hasEnded) return;
    await this.#link.json(path`/processes/${id}` + end, request).catch((error) => this.hangUp.abort(error));
  }
}

/** A connection to a background process. Any number can be open, and closing one leaves the process running. */
export class RemoteAttachment extends RemoteProcess {
  /** @internal */
  constructor(link: SandboxLink, id: string, offset: number) {
    super(link, path`/processes/${id}/output`, { query: { offset } });
    this.received = offset;
  }

  /** The offset after the last output that was received. Attach there to go on without repeats. */
  get offset(): number {
    return this.received;
  }

  /** Ends the outputs of this connection, and has `exited` reject with `cancelled`. The process goes on. */
  detach(): void {
    this.hangUp.abort(new ProctorError("cancelled", "The process was detached."));
  }
}
