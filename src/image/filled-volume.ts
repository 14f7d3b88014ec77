import type { Engine } from "../engine/engine.js";
import { packTree } from "../task/pack-tree.js";
import { completed, fileOf, hashTree, type Tree } from "../task/tree.js";
import { ensureImage } from "./build-image.js";

const EMPTY_IMAGE = "proctor/empty:1";

/** A volume's content, ready to be asked for many times. */
export class FilledVolume {
  readonly name: string;
  readonly #tree: Tree;

  constructor(purpose: string, tree: Tree) {
    this.#tree = completed(tree);
    this.name = `proctor-${purpose}-${hashTree(this.#tree)}`;
  }

  /** The volume to mount. The engine is asked each time, as the user may have pruned it. */
  ensure(engine: Engine): Promise<string> {
    const fill = async (volume: string) => {
      await ensureImage(engine, EMPTY_IMAGE, () =>
        engine.images.import(EMPTY_IMAGE, packTree([fileOf("empty", "")])),
      );
      await engine.containers.fillVolume(volume, EMPTY_IMAGE, packTree(this.#tree));
    };
    return engine.ensure(
      this.name,
      () => engine.volumes.find(this.name),
      () => engine.volumes.publish(this.name, fill),
    );
  }
}
