import { promisify } from "node:util";
import { gunzip, gzip } from "node:zlib";
import { z } from "zod";
import { allBytes, readHead } from "../bytes.js";
import type { Engine } from "../engine/engine.js";
import { codeOf, ProctorError } from "../errors.js";
import { formatBytes, LIMITS, MiB } from "../limits.js";
import type { Runtime } from "../rollout/runtime.js";
import { runApplet } from "../sandbox/applet.js";
import { storageOf } from "../sandbox/backend.js";
import { ROOT, Sandbox, type SandboxSpec } from "../sandbox/sandbox.js";
import { Snapshot } from "../sandbox/snapshot.js";
import type { SavedContainers } from "../session/services.js";
import { now } from "../store/database.js";
import { SnapshotInfo, type Snapshots } from "../store/snapshots.js";
import { MAIN } from "../task/service-settings.js";
import type { ContainerSettings } from "./sandbox-settings.js";

// A named snapshot is what each container has changed since its image, as the guest records it
// (images/guest/record_format.go). It is kept in the store, so it does not depend on a backend or on a process.

export const SnapshotSettings = z.strictObject({
  name: z
    .string()
    .regex(
      /^(?!snapshot-)\w[\w.-]{0,99}$/,
      "must be up to 100 letters, digits, dots, dashes and underscores, and not start with snapshot-",
    )
    .optional(),
});
export type SnapshotOptions = z.input<typeof SnapshotSettings> & { signal?: AbortSignal };

interface SavedContainer {
  /** The id of the image that the changes apply to. */
  image: string;
  /** Each folder's record, as a range of the snapshot's parts. */
  records: { folder: string; first: number; end: number }[];
}

export interface SavedSandbox extends SnapshotInfo {
  row?: string;
  settings: ContainerSettings;
  containers: Record<string, SavedContainer>;
}

/** What a snapshot is taken of. */
export interface SnapshotSource {
  sandbox: Sandbox;
  task?: string;
  row?: string;
  settings: ContainerSettings;
  /** The guest's clock when the first of the sandbox's ancestors began to start. No change is older. */
  changedSince: number;
}

const PART = 4 * MiB;
/** File times come from a coarser clock than the guest's. */
const CLOCK_MARGIN_MS = 1000;

/** A second name for an image, which keeps it from being collected or replaced while a snapshot needs it. */
const pinOf = (id: string, index: number) => `proctor/saved:${id}-${index}`;

export async function unpinImages(engine: Engine, id: string, count: number): Promise<void> {
  // The engine refuses while a sandbox runs on an image that has no other name. Only the name is then left behind.
  for (let index = 0; index < count; index++) await engine.images.remove(pinOf(id, index)).catch(() => {});
}

class SnapshotWriter {
  bytes = 0;
  #parts = 0;
  #room: number = LIMITS.snapshot;

  constructor(
    private readonly runtime: Runtime,
    private readonly id: string,
    private readonly signal?: AbortSignal,
  ) {}

  /** The files are read in a fork, where no process changes them or competes for memory. */
  async save(sandbox: Sandbox, changedSince: number): Promise<SavedContainer> {
    const { runtime, signal } = this;
    const { image, resources, writable, bridged: _, task: __, ...plan } = sandbox.plan;
    await using files = await Snapshot.take(runtime, sandbox, storageOf(resources), { signal });
    await using fork = await files.start({ ...plan, resources, writable, redirects: false, ttl: 0, signal });
    const since = [String(changedSince - CLOCK_MARGIN_MS), "--alone"];
    const whole = new Set([...(writable ?? []), ...image.volumes]);
    const records: SavedContainer["records"] = [];
    for (const args of [...(writable ? [] : [["/", ...since]]), ...[...whole].map((folder) => [folder])]) {
      const first = this.#parts;
      const isThere = await this.#store(runApplet(fork, ["record", ...args], { user: ROOT, signal }));
      if (isThere) records.push({ folder: args[0] as string, first, end: this.#parts });
    }
    return { image: image.id, records };
  }

  /** Returns false if the recorded folder does not exist. */
  async #store(record: AsyncGenerator<Uint8Array>): Promise<boolean> {
    try {
      for (let isOver = false; !isOver; ) {
        const { head, rest } = await readHead(record, PART);
        isOver = !rest;
        this.#room -= head.length;
        if (this.#room < 0)
          throw new ProctorError(
            "too_large",
            `The sandbox's changes are over a snapshot's limit of ${formatBytes(LIMITS.snapshot)}.`,
          );
        const packed = await promisify(gzip)(head, { level: 1 });
        await this.runtime.store.snapshots.addPart(this.id, this.#parts++, packed);
        this.bytes += packed.length;
      }
      return true;
    } catch (error) {
      if (codeOf(error) === "not_found") return false;
      throw error;
    } finally {
      await record.return(undefined);
    }
  }
}

/** Saves the files of a sandbox and of its services, and the settings that they were started with. */
export async function saveSnapshot(
  runtime: Runtime,
  snapshots: Snapshots,
  { sandbox, task, row, settings: given, changedSince }: SnapshotSource,
  { name, signal }: SnapshotOptions,
): Promise<SnapshotInfo> {
  const id = await snapshots.begin(name);
  const all = [[MAIN, sandbox] as const, ...sandbox.services];
  const [writer, settings] = [new SnapshotWriter(runtime, id, signal), structuredClone(given)];
  try {
    const containers: SavedSandbox["containers"] = {};
    for (const [index, [service, each]] of all.entries()) {
      containers[service] = await writer.save(each, changedSince);
      // A task builds its own images again.
      const named = service === MAIN ? settings : settings.services?.[service];
      if (!named?.image) continue;
      named.image = pinOf(id, index);
      await runtime.engine.images.tag(each.plan.image.id, named.image);
    }
    const info = {
      id,
      name,
      sandbox: sandbox.id,
      task,
      image: given.image,
      bytes: writer.bytes,
      createdAt: now(),
    };
    await snapshots.finish({ ...info, row, settings, containers } as SavedSandbox);
    return SnapshotInfo.parse(info);
  } catch (error) {
    await Promise.allSettled([snapshots.remove(id), unpinImages(runtime.engine, id, all.length)]);
    throw error;
  }
}

/** Starts each container from its image, and applies the snapshot's changes before anything runs in it. */
export function savedContainersOf(runtime: Runtime, { id, containers }: SavedSandbox): SavedContainers {
  async function* contentOf({ first, end }: SavedContainer["records"][number]) {
    for (let position = first; position < end; position++)
      yield await promisify(gunzip)(await runtime.store.snapshots.part(id, position));
  }
  const start = async ({ image, records }: SavedContainer, spec: SandboxSpec) => {
    if (spec.image.id !== image)
      throw new ProctorError(
        "conflict",
        `The snapshot ${id} was taken on another build of its task's image, so it cannot be used here.`,
      );
    const sandbox = await Sandbox.start(runtime, spec);
    try {
      sandbox.untouchedUntil = 0;
      for (const record of records) {
        const args = ["replay", record.folder, ...(sandbox.plan.bridged ? ["--keep-network"] : [])];
        await allBytes(
          runApplet(sandbox, args, { user: ROOT, signal: spec.signal, input: contentOf(record) }),
        );
      }
      return sandbox;
    } catch (error) {
      await sandbox.close();
      throw error;
    }
  };
  return new Map(
    Object.entries(containers).map(([name, saved]) => [name, { start: (spec) => start(saved, spec) }]),
  );
}
