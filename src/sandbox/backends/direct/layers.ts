import { messageOf, ProctorError } from "../../../errors.js";
import type { Image, Layer } from "../../../image/build-image.js";
import type { Volume } from "../../../image/filled-volume.js";
import { packTree } from "../../../tree/pack-tree.js";
import { completed } from "../../../tree/tree.js";
import { capabilitiesOf, DEFAULT_PATH, HOSTS } from "../../backend.js";
import { AS_PACKED } from "../../files.js";
import { startAppletSandbox } from "./applets.js";
import { newName } from "./held-sandbox.js";
import type { Holder } from "./holder.js";

const IDLE_MS = {
  /** A borrowed image costs a running container, so it is returned soon after its last use. */
  borrowed: 10_000,
  /** A built layer costs only disk space, and its files may have changed on this machine since. */
  built: 86_400_000,
};
const ETC = { hostname: "sandbox\n", hosts: HOSTS };
const VOLUME_FOLDER = "/volume";

/** Layers that stay in the holder until they are released, the lowest first. */
export interface Stack {
  layers: string[];
  release(): void;
}

interface Kept {
  layer: string;
  remove(): Promise<void>;
}

interface Entry {
  made: Promise<Kept>;
  isBorrowed: boolean;
  users: number;
  releasedAt: number;
  expiry?: NodeJS.Timeout;
}

/** The variables of a container's first process, as the engine would set them. */
export function environmentOf({ env }: Pick<Image, "env">): string[] {
  return env.some((entry) => entry.startsWith("PATH=")) ? env : [`PATH=${DEFAULT_PATH}`, ...env];
}

/** The images and volumes that one holder has. Each is made when it is first needed, and shared from then on. */
export class Layers {
  readonly #entries = new Map<string, Entry>();
  readonly #leaving = new Set<Promise<void>>();

  constructor(private readonly holder: Holder) {}

  async ofImage({ id, top }: Image): Promise<Stack> {
    if (!top) return this.#use(id, "borrowed", () => this.#borrow(id));
    const below = await this.ofImage(top.parent);
    try {
      const build = () => this.#build(below.layers, environmentOf(top.parent), top.layer);
      const own = await this.#use(id, "built", build);
      return {
        layers: [...below.layers, ...own.layers],
        release() {
          own.release();
          below.release();
        },
      };
    } catch (error) {
      below.release();
      throw error;
    }
  }

  /** The layers that have a volume's files, and the folder in which they are. */
  async ofVolume({ name, content }: Volume): Promise<Stack & { folder: string }> {
    if ("image" in content) return { ...(await this.ofImage(content.image)), folder: content.folder };
    const layer = {
      title: "a volume",
      folder: VOLUME_FOLDER,
      files: content.tree,
      applets: [],
      timeout: 3600,
    };
    return {
      ...(await this.#use(name, "built", () => this.#build([], [], layer))),
      folder: VOLUME_FOLDER,
    };
  }

  /** Returns the images that no sandbox is using, and removes the built layers that have been idle since a time. */
  async trim(unusedSince = 0): Promise<void> {
    for (const [key, entry] of this.#entries)
      if (entry.users === 0 && (entry.isBorrowed || entry.releasedAt <= unusedSince)) this.#evict(key, entry);
    await Promise.all(this.#leaving);
  }

  /** If the holder cannot do it, the layer goes when the holder does. */
  async drop(layer: string): Promise<void> {
    await this.holder.call("remove a layer", { drop: layer }).catch(() => {});
  }

  async #use(key: string, kind: keyof typeof IDLE_MS, make: () => Promise<Kept>): Promise<Stack> {
    const entry = this.#entries.get(key) ?? {
      made: make(),
      isBorrowed: kind === "borrowed",
      users: 0,
      releasedAt: 0,
    };
    this.#entries.set(key, entry);
    entry.users++;
    clearTimeout(entry.expiry);
    const { layer } = await entry.made.catch((error) => {
      if (this.#entries.get(key) === entry) this.#entries.delete(key);
      throw error;
    });
    const release = () => {
      entry.releasedAt = Date.now();
      if (--entry.users === 0)
        entry.expiry = setTimeout(() => this.#evict(key, entry), IDLE_MS[kind]).unref();
    };
    return { layers: [layer], release };
  }

  #evict(key: string, { made, expiry }: Entry): void {
    clearTimeout(expiry);
    this.#entries.delete(key);
    const leaving = made.then((kept) => kept.remove()).finally(() => this.#leaving.delete(leaving));
    this.#leaving.add(leaving);
  }

  async #borrow(image: string): Promise<Kept> {
    const [layer, lender] = [newName(), await this.holder.lend(image)];
    const remove = () => this.drop(layer).then(lender.remove);
    try {
      await this.holder.call("use an image", { borrow: layer, pid: lender.pid, etc: ETC });
      return { layer, remove };
    } catch (error) {
      await remove();
      throw error;
    }
  }

  async #build(below: string[], env: string[], recipe: Omit<Layer, "repository">): Promise<Kept> {
    const { title, folder, files, applets, timeout } = recipe;
    const request = { layers: below, env, capabilities: capabilitiesOf({ isSystem: true }) };
    await using sandbox = await startAppletSandbox(this.holder, request);
    const signal = AbortSignal.timeout(Math.ceil(timeout * 1000));
    try {
      await sandbox.run(["unpack", folder, AS_PACKED], { input: packTree(completed(files)), signal });
      for (const applet of applets) await sandbox.run(applet, { signal });
    } catch (cause) {
      if (cause instanceof ProctorError && ["sandbox_lost", "bad_task"].includes(cause.code)) throw cause;
      const message = signal.aborted
        ? `The build did not finish in ${timeout} s. Raise environment.build_timeout if it needs longer.`
        : `The build of ${title} failed: ${messageOf(cause)}`;
      const blame = /no space left on device/i.test(message) ? "infrastructure" : "task";
      throw new ProctorError("build_failed", message, { blame, cause });
    }
    const layer = await sandbox.keep();
    return { layer, remove: () => this.drop(layer) };
  }
}
