import type { Image } from "../image/build-image.js";
import type { RootSnapshot, SnapshotOptions } from "./backend.js";
import { type FileRecord, recordFolder, replayFolder } from "./file-record.js";
import type { SandboxHost } from "./pool.js";
import { Sandbox, type SandboxSpec } from "./sandbox.js";

/** All of a sandbox's files at one moment. It is removed once its taker and every sandbox from it have ended. */
export class Snapshot implements AsyncDisposable {
  #users = 0;
  readonly #release = this.#hold();

  private constructor(
    private readonly host: SandboxHost,
    private readonly image: Image,
    /** What the backend's snapshot lacks, which is copied through the guest. */
    private readonly records: FileRecord[],
    private readonly root?: RootSnapshot,
  ) {}

  /** `limit` is the most bytes that may differ from the sandbox's image. */
  static async take(
    host: SandboxHost,
    sandbox: Sandbox,
    limit: number,
    options: SnapshotOptions = {},
  ): Promise<Snapshot> {
    const { image, writable } = sandbox.plan;
    const { signal } = options;
    const records = await Promise.all(
      sandbox.running.unsaved.map((folder) => recordFolder(sandbox, folder, { signal })),
    );
    // A reused container's root is read-only, so those folders are all that can differ.
    const root = writable ? undefined : await sandbox.running.snapshot(limit, options);
    const snapshot = new Snapshot(host, image, records, root);
    try {
      if (root?.isLossy)
        records.unshift(await recordFolder(sandbox, "/", { changedSince: sandbox.startedAt, signal }));
      return snapshot;
    } catch (error) {
      await snapshot.#release();
      throw error;
    }
  }

  /** Starts a new sandbox with these files, and none of the original's processes. */
  async start(spec: Omit<SandboxSpec, "image">): Promise<Sandbox> {
    const release = this.#hold();
    let sandbox: Sandbox | undefined;
    try {
      sandbox = await Sandbox.start(this.host, {
        ...spec,
        image: this.image,
        from: this.root,
        onRemoved: release,
      });
      sandbox.untouchedUntil = 0;
      // A sandbox on the engine's network needs the name servers and the address that the engine gave it.
      const options = { keepsNetwork: sandbox.plan.bridged, signal: spec.signal };
      for (const record of this.records) await replayFolder(sandbox, record, options);
      return sandbox;
    } catch (error) {
      await sandbox?.close();
      await release();
      throw error;
    }
  }

  #hold(): () => Promise<void> {
    let isHeld = true;
    this.#users++;
    return async () => {
      if (!isHeld) return;
      isHeld = false;
      // If the backend cannot be reached now, the first sweep after this process ends removes the snapshot.
      if (--this.#users === 0) await this.root?.remove().catch(() => {});
    };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#release();
  }
}
