import { Readable, Writable } from "node:stream";
import { parseInput } from "../explain-issue.js";
import { CommandChannel, type Exit, type OutputName, type SpawnRequest } from "./command-channel.js";
import type { Pipe } from "./pipe.js";
import { type SignalName, SignalRequest, TerminalSize } from "./terminal.js";

/** A command's input. Whether the stream ends or breaks, the command sees the end. */
export function inputOf(channel: CommandChannel): Writable {
  return new Writable({
    write: (data: Buffer, _, done) => channel.write(data, done),
    destroy: (error, done) => {
      channel.endInput();
      done(error);
    },
  });
}

/** A running command, as streams. Read or destroy both outputs: a command whose output is unread waits. */
export class SandboxProcess {
  readonly stdin: Writable;
  readonly stdout: Readable = this.#output("stdout");
  readonly stderr: Readable = this.#output("stderr");
  /** A command that fails is a result. This rejects only if it could not be run, or the sandbox is gone. */
  readonly exited: Promise<Exit>;
  /** @internal Resolves once the command runs or has ended, and rejects as `exited` does before that. */
  readonly started: Promise<unknown>;
  readonly #channel: CommandChannel;

  /** @internal */
  constructor(pipe: Pipe, request: SpawnRequest, signal?: AbortSignal) {
    let onStarted!: (value?: unknown) => void;
    const consume = (name: OutputName, data: Buffer) => {
      onStarted();
      return data.length === 0 || this[name].destroyed || this[name].push(data);
    };
    this.#channel = new CommandChannel(pipe, request, consume, signal);
    this.stdin = inputOf(this.#channel);
    this.exited = this.#channel.exited;
    this.started = new Promise((resolve, reject) => {
      onStarted = resolve;
      this.exited.then(resolve, reject);
    });
    this.started.catch(() => {});
    const endOutputs = () => {
      this.stdout.push(null);
      this.stderr.push(null);
    };
    this.exited.then(endOutputs, endOutputs);
  }

  /** Ends the command's whole tree, and discards the rest of its output. */
  kill(): void {
    this.#channel.kill();
  }

  /** Signals the command's process group. In a terminal, SIGINT, SIGQUIT and SIGTSTP go to the foreground job. */
  signal(name: SignalName): void {
    this.#channel.signal(parseInput(SignalRequest, { signal: name }).signal);
  }

  /** Changes the size of the command's terminal. Without one, it does nothing. */
  resize(size: TerminalSize): void {
    this.#channel.resize(parseInput(TerminalSize, size));
  }

  #output(name: OutputName): Readable {
    return new Readable({
      read: () => this.#channel.resume(name),
      destroy: (error, done) => {
        this.#channel.resume(name);
        done(error);
      },
    });
  }
}
