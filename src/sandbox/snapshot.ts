import { allBytes } from "../bytes.js";
import { codeOf, ProctorError } from "../errors.js";
import type { Image } from "../image/build-image.js";
import { formatTreeLimits, LIMITS } from "../limits.js";
import type { RootSnapshot, SnapshotOptions } from "./backend.js";
import { AS_PACKED } from "./files.js";
import type { SandboxHost } from "./pool.js";
import { ROOT, Sandbox, type SandboxSpec } from "./sandbox.js";

/** A mounted folder. A backend's snapshot leaves these out, so they are copied through the guest. */
interface Mounted {
  folder: string;
  archive: Buffer;
}

async function packMounted(sandbox: Sandbox, folder: string, signal?: AbortSignal): Promise<Mounted> {
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      return { folder, archive: await allBytes(sandbox.files.pack(folder, { user: ROOT, signal })) };
    } catch (error) {
      if (codeOf(error) === "too_large" && !sandbox.failure) {
        const message = `${folder} is over the limit of ${formatTreeLimits(LIMITS.upload)}.`;
        throw new ProctorError("too_large", message, { blame: "agent" });
      }
      if (codeOf(error) !== "conflict" || triesLeft === 0) throw error;
    }
  }
}

/** All of a sandbox's files at one moment. It is removed once its taker and every sandbox from it have ended. */
export class Snapshot implements AsyncDisposable {
  #users = 0;
  readonly #release = this.#hold();

  private constructor(
    private readonly host: SandboxHost,
    private readonly image: Image,
    private readonly mounted: Mounted[],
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
    const mounted = await Promise.all(
      sandbox.running.unsaved.map((folder) => packMounted(sandbox, folder, options.signal)),
    );
    // A reused container's root is read-only, so those folders are all that can differ.
    return new Snapshot(
      host,
      image,
      mounted,
      writable ? undefined : await sandbox.running.snapshot(limit, options),
    );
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
      for (const { folder, archive } of this.mounted) {
        await sandbox.files.asRoot(["empty", folder], spec.signal);
        await sandbox.files.unpack(folder, archive, { owner: AS_PACKED, signal: spec.signal });
      }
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
