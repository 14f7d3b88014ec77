import { contentHash } from "../content-hash.js";
import type { Engine } from "../engine/engine.js";
import { packTree } from "../tree/pack-tree.js";
import { completed, fileOf, hashTree, type Tree } from "../tree/tree.js";
import { ensureImage, type Image } from "./build-image.js";

const EMPTY_IMAGE = "proctor/empty:1";

/** A volume that is filled once, and then only read. */
export interface Volume {
  readonly name: string;
  /** Its files, or the folder of an image that has them. */
  readonly content: { tree: Tree } | { image: Image; folder: string };
  /** The engine's volume to mount. The engine is asked each time, as the user may have pruned it. */
  ensure(engine: Engine): Promise<string>;
}

/** An image with no program, for a container that needs nothing but a volume. */
export function emptyImage(engine: Engine): Promise<Image> {
  const make = () => engine.images.import(EMPTY_IMAGE, packTree([fileOf("empty", "")]));
  return ensureImage({ engine, log: () => {} }, EMPTY_IMAGE, make);
}

async function copyFolder(engine: Engine, image: Image, folder: string, volume: string): Promise<void> {
  if (engine.info.product === "Docker") return engine.containers.fillVolume(volume, image.id, folder);
  // Podman copies an image's folder into a volume only when a container starts.
  const empty = await emptyImage(engine);
  await engine.images.withArchive(image.id, `${folder}/.`, (archive) =>
    engine.containers.fillVolume(volume, empty.id, archive),
  );
}

function published(engine: Engine, name: string, fill: (volume: string) => Promise<void>): Promise<string> {
  return engine.ensure(
    name,
    () => engine.volumes.find(name),
    () => engine.volumes.publish(name, fill),
  );
}

/** A folder of an image, for containers of other images. */
export function volumeFromImage(purpose: string, image: Image, folder: string): Volume {
  const name = `proctor-${purpose}-${contentHash(image.id, folder)}`;
  return {
    name,
    content: { image, folder },
    ensure: (engine) => published(engine, name, (volume) => copyFolder(engine, image, folder, volume)),
  };
}

/** A volume's content, ready to be asked for many times. */
export class FilledVolume implements Volume {
  readonly name: string;
  readonly content: { tree: Tree };

  constructor(purpose: string, tree: Tree) {
    this.content = { tree: completed(tree) };
    this.name = `proctor-${purpose}-${hashTree(this.content.tree)}`;
  }

  ensure(engine: Engine): Promise<string> {
    const fill = async (volume: string) => {
      await emptyImage(engine);
      await engine.containers.fillVolume(volume, EMPTY_IMAGE, packTree(this.content.tree));
    };
    return published(engine, this.name, fill);
  }
}
