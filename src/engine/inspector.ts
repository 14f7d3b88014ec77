import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import type Docker from "dockerode";
import { engineCall } from "./client.js";

const KILLED = 137;
const EVENT_PATIENCE_MS = 3000;

/** Asks the engine what it sees of a container, where the container's own view cannot be believed. */
export class Inspector {
  readonly #docker: Docker;

  /** @internal */
  constructor(docker: Docker) {
    this.#docker = docker;
  }

  /** Whether the engine sees a file among a container's own. */
  async hasFile(id: string, path: string): Promise<boolean> {
    const changes = await engineCall("list a container's changes", this.#docker.getContainer(id).changes());
    return (changes as { Path: string }[] | null)?.some(({ Path }) => Path === path) ?? false;
  }

  /** The kernel counts periods only for a cgroup that has a quota. Podman does not report them. */
  async hasCpuQuota(id: string): Promise<boolean> {
    const stats = await this.#docker
      .getContainer(id)
      .stats({ stream: false })
      .catch(() => undefined);
    return Boolean(stats?.cpu_stats?.throttling_data?.periods);
  }

  /** For a container that has just ended: its exit status, and whether it had run out of memory. */
  async ending(id: string): Promise<{ status?: number; isOutOfMemory: boolean }> {
    const filters = { container: [id], event: ["oom", "die"] };
    const abortSignal = AbortSignal.timeout(EVENT_PATIENCE_MS);
    // The engine replays its latest events, and then sends new ones.
    const input = await this.#docker.getEvents({ since: 1, filters, abortSignal });
    const ending: { status?: number; isOutOfMemory: boolean } = { isOutOfMemory: false };
    try {
      for await (const line of createInterface({ input })) {
        const { Action, Actor } = JSON.parse(line);
        if (Action === "oom") ending.isOutOfMemory = true;
        else ending.status = Number(Actor.Attributes.exitCode);
        // The two events come in either order, and only a kill can be for memory.
        if (ending.status !== undefined && (ending.status !== KILLED || ending.isOutOfMemory)) break;
      }
    } catch (error) {
      if (!abortSignal.aborted) throw error;
    } finally {
      (input as Readable).destroy();
    }
    return ending;
  }
}
