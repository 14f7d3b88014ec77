import { allBytes } from "../bytes.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import type { Image } from "../image/build-image.js";
import { KiB } from "../limits.js";
import { ROOT, runApplet } from "./applet.js";
import { overStorage, type RootSnapshot, type SnapshotOptions } from "./backend.js";
import { isEngineContainer } from "./backends/engine.js";
import { type FileRecord, recordFolder, replayFolder } from "./file-record.js";
import { upTo } from "./files.js";
import type { SandboxHost } from "./pool.js";
import { Sandbox, type SandboxSpec } from "./sandbox.js";

/** The containerd store counts no holes when it measures a container, but its commit writes them all out. */
async function checkLengths(sandbox: Sandbox, limit: number, signal?: AbortSignal): Promise<void> {
  const output = runApplet(sandbox, ["lengths", String(sandbox.startedAt)], { user: ROOT, signal });
  const total = await allBytes(upTo(KiB, output, "A length")).catch((error) => {
    if (codeOf(error) !== "conflict") throw error;
    throw new ProctorError("bad_submission", `The sandbox's files cannot be measured: ${messageOf(error)}`);
  });
  if (Number(total.toString()) > limit) throw overStorage(limit);
}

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
    if (host.engine.hasContainerdStore && !writable && isEngineContainer(sandbox.running))
      await checkLengths(sandbox, limit, signal);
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
