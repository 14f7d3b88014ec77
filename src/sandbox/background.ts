import { EventEmitter, once } from "node:events";
import { Readable, Writable } from "node:stream";
import { z } from "zod";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { type Command, CommandFields, type CommandOptions } from "./command.js";
import { Exit } from "./command-channel.js";
import { OutputLog, type OutputPiece } from "./output-log.js";
import type { SandboxProcess } from "./process.js";
import type { SignalName, TerminalSize } from "./terminal.js";

export const ProcessInfo = z.object({
  id: z.string(),
  command: CommandFields.shape.command,
  tty: z.boolean(),
  startedAt: z.string(),
  exit: Exit.optional().describe("How it ended. It is absent while it runs."),
});
export type ProcessInfo = z.output<typeof ProcessInfo>;

export interface AttachOptions {
  /** How many bytes of output to skip, counting both streams. By default, all that is still kept is given. */
  offset?: number;
}

/** A command that belongs to its sandbox and to no caller. Its output never waits for a reader. */
export class BackgroundProcess {
  readonly #log = new OutputLog(LIMITS.backgroundOutput);
  readonly #changes = new EventEmitter().setMaxListeners(0);
  hasEnded = false;

  constructor(
    readonly info: ProcessInfo,
    readonly running: SandboxProcess,
  ) {
    running.stdin.on("error", () => {});
    const outputs = (["stdout", "stderr"] as const).map((name) => {
      running[name].on("data", (data) => {
        this.#log.add(name, data);
        this.#changes.emit("change");
      });
      return once(running[name], "end");
    });
    const noted = running.exited.then((exit) => Object.assign(info, { exit }));
    void Promise.allSettled([noted, ...outputs]).then(() => {
      this.hasEnded = true;
      this.#changes.emit("change");
    });
  }

  /** Its output from an offset until it ends. A reader that falls too far behind skips ahead. */
  async *output(offset: number, signal: AbortSignal): AsyncGenerator<OutputPiece> {
    for (let next = offset; ; ) {
      const piece = this.#log.from(next);
      if (piece) {
        next = piece.offset + piece.data.length;
        yield piece;
      } else if (this.hasEnded) return;
      else await once(this.#changes, "change", { signal });
    }
  }
}

/** A connection to a background process. Any number can be open, and closing one leaves the process running. */
export class AttachedProcess implements Omit<SandboxProcess, "started"> {
  /** Ending it ends the process's input. */
  readonly stdin: Writable;
  readonly stdout: Readable = this.#output();
  readonly stderr: Readable = this.#output();
  /** It rejects with `cancelled` after `detach`. */
  readonly exited: Promise<Exit>;
  /** The offset after the last output that was received. Attach there to go on without repeats. */
  offset: number;
  readonly #running: SandboxProcess;
  readonly #detaching = new AbortController();
  readonly #room = new EventEmitter();

  /** @internal */
  constructor(process: BackgroundProcess, offset: number) {
    const { stdin } = process.running;
    [this.#running, this.offset] = [process.running, offset];
    this.stdin = new Writable({
      write: (data, _, done) => void stdin.write(data, () => done()),
      final: (done) => void stdin.end(() => done()),
    });
    this.exited = this.#follow(process);
    this.exited.catch(() => {});
  }

  kill(): void {
    this.#running.kill();
  }

  signal(name: SignalName): void {
    this.#running.signal(name);
  }

  resize(size: TerminalSize): void {
    this.#running.resize(size);
  }

  /** Ends the outputs of this connection. The process goes on. */
  detach(): void {
    this.#detaching.abort();
  }

  async #follow(process: BackgroundProcess): Promise<Exit> {
    const { signal } = this.#detaching;
    try {
      for await (const { name, offset, data } of process.output(this.offset, signal)) {
        signal.throwIfAborted();
        this.offset = offset + data.length;
        if (!this[name].destroyed && !this[name].push(data)) await once(this.#room, "room", { signal });
      }
      return await process.running.exited;
    } catch (error) {
      throw signal.aborted ? new ProctorError("cancelled", "The process was detached.") : error;
    } finally {
      this.stdout.push(null);
      this.stderr.push(null);
    }
  }

  #output(): Readable {
    const wake = () => queueMicrotask(() => this.#room.emit("room"));
    return new Readable({ highWaterMark: 2 * LIMITS.backgroundOutput, read: wake }).once("close", wake);
  }
}

/** A sandbox's background processes. They run until they end, are killed, or the sandbox ends. */
export class BackgroundProcesses {
  readonly #all = new Map<string, BackgroundProcess>();

  /** @internal */
  constructor(private readonly spawn: (command: Command, options: CommandOptions) => SandboxProcess) {}

  /** Starts a command, with no timeout unless one is given. It rejects if the command cannot run. */
  async start(command: Command, { timeout = 0, ...options }: CommandOptions = {}): Promise<ProcessInfo> {
    const running = this.spawn(command, { ...options, timeout });
    const info = {
      id: newId("process"),
      command,
      tty: Boolean(options.tty),
      startedAt: new Date().toISOString(),
    };
    const process = new BackgroundProcess(info, running);
    await running.started;
    this.#all.set(info.id, process);
    const ended = [...this.#all.values()].filter(({ hasEnded }) => hasEnded);
    for (const old of ended.slice(0, -LIMITS.endedProcesses)) this.#all.delete(old.info.id);
    return { ...info };
  }

  /** Those that are running, and the latest that have ended, oldest first. */
  async list(): Promise<ProcessInfo[]> {
    return [...this.#all.values()].map(({ info }) => ({ ...info }));
  }

  /** Connects to a process's streams. One that has ended gives its last output and its exit. */
  async attach(id: string, { offset = 0 }: AttachOptions = {}): Promise<AttachedProcess> {
    const process = this.find(id);
    if (process) return new AttachedProcess(process, offset);
    throw noSuchProcess(id);
  }

  /** @internal */
  find(id: string): BackgroundProcess | undefined {
    return this.#all.get(id);
  }
}

export const noSuchProcess = (id: string): ProctorError =>
  new ProctorError("not_found", `There is no background process ${id} in this sandbox.`);
