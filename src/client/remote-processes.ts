import type { AttachOptions, BackgroundProcesses, ProcessInfo } from "../sandbox/background.js";
import { type Command, type CommandOptions, checkCommand } from "../sandbox/command.js";
import { RemoteAttachment } from "./remote-process.js";
import type { SandboxLink } from "./sandbox-link.js";

/** A sandbox's background processes. They run until they end, are killed, or the sandbox ends. */
export class RemoteProcesses implements Pick<BackgroundProcesses, "start" | "list"> {
  readonly #link: SandboxLink;

  /** @internal */
  constructor(link: SandboxLink) {
    this.#link = link;
  }

  /** Starts a command, with no timeout unless one is given. It rejects if the command cannot run. */
  async start(command: Command, { timeout = 0, ...options }: CommandOptions = {}): Promise<ProcessInfo> {
    const json = { ...checkCommand(command, { ...options, timeout }), background: true };
    return this.#link.json("/processes", { method: "POST", json });
  }

  /** Those that are running, and the latest that have ended, oldest first. */
  async list(): Promise<ProcessInfo[]> {
    return (await this.#link.json<{ items: ProcessInfo[] }>("/processes")).items;
  }

  /** Connects to a process's streams. One that has ended gives its last output and its exit. */
  async attach(id: string, { offset = 0 }: AttachOptions = {}): Promise<RemoteAttachment> {
    const attached = new RemoteAttachment(this.#link, id, offset);
    if (!(await attached.started)) await attached.exited;
    return attached;
  }
}
