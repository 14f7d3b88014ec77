import { Duplex } from "node:stream";
import { ProctorError } from "../../../errors.js";
import { type ContainerSpec, type GuestStdio, overStorage, type Sharing } from "../../backend.js";
import { CHUNK, FRAME, type Frame } from "../../frames.js";
import type { Send } from "../../pipe.js";
import { type Holder, holderFailed, type Reply } from "./holder.js";

/** What the holder starts a sandbox from. images/guest/holder/sandbox.go describes each field. */
export interface SandboxRequest {
  layers: string[];
  volumes?: { layers: string[]; folder: string; path: string }[];
  scratch?: string;
  networkOf?: number;
  beside?: Partial<Omit<Sharing, "container">> & { sandbox?: number };
  env: string[];
  capabilities: string[];
  arguments?: string[];
  allowsSetuid?: boolean;
  shm?: number;
  storage?: number;
  cpus?: number;
  memory?: number;
  pids?: number;
}

/** The backend's own sandboxes build layers and check the holder. */
type Role = ContainerSpec["role"] | "build";

/** The holder has already taken the guest's standard error apart from its output. */
const STDOUT_ALONE: GuestStdio["output"] = { decode: (data) => [{ isStdout: true, data }] };

let lastName = 0;

/** A name for a sandbox or a layer. It is short, because a mount's options list every layer and must fit one page. */
export function newName(): string {
  return (++lastName).toString(36);
}

/** One sandbox in a holder. Its channel carries the guest's standard streams, and ends when the sandbox is gone. */
export class HeldSandbox {
  /** Also the name of its cgroup. */
  readonly name: string;
  readonly stdio: GuestStdio;
  readonly #send: Send;
  readonly #started: Promise<void>;
  /** Resolves, with the reason, once the sandbox is gone. */
  readonly #ended: Promise<ProctorError>;

  private constructor(
    private readonly holder: Holder,
    private readonly request: SandboxRequest,
    private readonly role: Role,
  ) {
    this.name = `${role}-${newName()}`;
    const socket = new Duplex({
      read() {},
      writev: (pieces, done) => {
        const data = pieces.length === 1 ? pieces[0]?.chunk : Buffer.concat(pieces.map(({ chunk }) => chunk));
        for (let at = 0; at < data.length; at += CHUNK)
          this.#send(FRAME.stdin, data.subarray(at, at + CHUNK));
        done();
      },
      destroy: (error, done) => {
        this.#send(FRAME.kill);
        done(error);
      },
    });
    // Until the caller listens, the end of the sandbox must not be an uncaught error.
    socket.on("error", () => {});
    this.stdio = { socket, output: STDOUT_ALONE };

    let onStarted: (() => void) | undefined;
    let lastWords = "";
    const { send, reply } = holder.open(
      { start: { ...request, name: this.name } },
      ({ type, payload }: Frame) => {
        if (type === FRAME.stdout) socket.push(payload);
        else if (type === FRAME.stderr) lastWords = `, saying: ${payload.toString().trim()}`;
        else if (type === FRAME.hello) onStarted?.();
      },
    );
    this.#send = send;
    this.#ended = reply.then(
      (ending) =>
        ending.problem
          ? this.#errorOf(ending, "start a sandbox", request.storage)
          : new ProctorError("sandbox_lost", `The sandbox is gone: its container ended${lastWords}.`),
      (error: ProctorError) => error,
    );
    this.#started = new Promise((resolve, reject) => {
      onStarted = resolve;
      void this.#ended.then((reason) => {
        socket.destroy(reason);
        reject(reason);
      });
    });
  }

  /** How requests to the holder refer to it. */
  get channel(): number {
    return this.#send.channel;
  }

  static async start(holder: Holder, request: SandboxRequest, role: Role): Promise<HeldSandbox> {
    const sandbox = new HeldSandbox(holder, request, role);
    await sandbox.#started;
    return sandbox;
  }

  /** Makes a layer of what the sandbox has written, and returns its name. A limit of 0 is none. The last one ends it. */
  async snapshot(limit: number, { isLast = false } = {}): Promise<string> {
    const layer = newName();
    await this.#ask("take a snapshot", { snapshot: layer, limit, ends: isLast }, limit);
    return layer;
  }

  checkStorage(): Promise<void> {
    return this.#ask("measure a sandbox", { measure: true }, this.request.storage);
  }

  async remove(): Promise<void> {
    this.#send(FRAME.kill);
    await this.#ended;
  }

  async #ask(doing: string, request: object, limit: number | undefined): Promise<void> {
    const reply = await this.holder.open({ ...request, sandbox: this.channel }).reply;
    if (reply.problem === "ended") throw await this.#ended;
    if (reply.problem) throw this.#errorOf(reply, doing, limit);
  }

  #errorOf({ problem, message }: Reply, doing: string, limit = 0): ProctorError {
    if (problem === "other") return holderFailed(doing, message);
    if (problem === "contested")
      return new ProctorError("bad_submission", `The tests cannot start, because ${message}.`);
    if (problem === "ended")
      return new ProctorError("sandbox_lost", "The agent's sandbox is gone: its container ended.");
    const error = overStorage(limit, this.role, true);
    if (problem === "depth") error.message = `The sandbox's ${message}.`;
    return error;
  }
}
