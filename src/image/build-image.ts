import { randomBytes } from "node:crypto";
import { contentHash } from "../content-hash.js";
import type { Engine } from "../engine/engine.js";
import { mayPull } from "../engine/host.js";
import type { Log } from "../engine/host-program.js";
import type { ImageInfo } from "../engine/images.js";
import { ProctorError } from "../errors.js";
import { packTree } from "../tree/pack-tree.js";
import { completed, fileOf, hashTree, type Tree } from "../tree/tree.js";
import { buildSettingsOf, SETTINGS_MOUNT } from "./build-settings.js";
import { describeStep, withRunSettings } from "./dockerfile.js";

/** An engine to build on, and where its output goes. */
export interface Builder {
  engine: Engine;
  log: Log;
  /** A task's own, which come before the machine's. */
  aliases?: Record<string, string>;
  /** @internal Has the backend make an image's top layer, if it can do that without the engine. */
  keepLayer?(image: Image): Promise<void>;
}

export interface Image extends ImageInfo {
  name: string;
  /** @internal A layer that the engine does not have. `name` is then that of the engine's image below it. */
  top?: { parent: Image; layer: Layer };
}

/** Files that are laid over an image, and applets of the guest that then run as root with no network. */
export interface Layer extends Pick<Recipe, "repository" | "title" | "timeout"> {
  folder: string;
  files: Tree;
  applets: string[][];
  /** The user of the resulting image. The default is root. */
  user?: string;
  workdir?: string;
}

export interface Recipe {
  /** The image's name before the colon. Its tag is a hash of the rest of the recipe. */
  repository: string;
  /** What the build is for, to head its output. */
  title: string;
  dockerfile: string;
  context: Tree;
  /** Every image that the Dockerfile names. */
  parents: Image[];
  /** Whether any step might download something. */
  online: boolean;
  /** Seconds. */
  timeout: number;
}

export async function findImage(engine: Engine, name: string): Promise<Image | undefined> {
  const info = await engine.images.inspect(name);
  return info && { ...info, name };
}

/** Gives an image that the engine has, or has one of all who ask `make` it. */
export function ensureImage(engine: Engine, name: string, make: () => Promise<void>): Promise<Image> {
  const find = () => findImage(engine, name);
  return engine.ensure(name, find, async () => {
    await make();
    const made = await find();
    if (!made)
      throw new ProctorError("engine_failed", `The engine reported success, but has no image ${name}.`);
    return made;
  });
}

export function pullImage({ engine, log }: Builder, name: string): Promise<Image> {
  return ensureImage(engine, name, async () => {
    if (!mayPull(engine.host)) {
      const advice = `Build or load it first, name another with --image ${name}=IMAGE, or unset PROCTOR_NO_PULL to have it pulled.`;
      throw new ProctorError("image_missing", `The engine has no image ${name}. ${advice}`);
    }
    log(`Pulling ${name}`);
    await engine.images.pull(name, log);
  });
}

/** Builds a recipe, unless an image of the same content exists. */
export function buildImage({ engine, log }: Builder, recipe: Recipe): Promise<Image> {
  const parents = recipe.parents.map(({ id }) => id);
  const name = `${recipe.repository}:${contentHash(recipe.dockerfile, hashTree(recipe.context), parents)}`;

  return ensureImage(engine, name, async () => {
    log(`Building ${recipe.title}`);
    const { files, variables, proxies } = buildSettingsOf(engine.host);
    const build = (dockerfile: string) => {
      const context = packTree(completed([...recipe.context, fileOf("Dockerfile", dockerfile)]));
      return engine.images.build(
        { name, context, args: proxies, describe: describeStep, timeout: recipe.timeout },
        log,
      );
    };
    if (!recipe.online || files.length === 0) return build(recipe.dockerfile);

    // An image, because a file of the context would be caught by `COPY . .`.
    const settings = `proctor/build-settings:${randomBytes(8).toString("hex")}`;
    const mount = `--mount=type=bind,from=${settings},target=${SETTINGS_MOUNT}`;
    const { text, originalLine } = withRunSettings(recipe.dockerfile, mount, variables);
    await engine.images.import(settings, packTree(files));
    try {
      await build(text);
    } catch (error) {
      if (error instanceof ProctorError) {
        error.message = error.message.replace(/(?<=parse error (?:on )?line )\d+/, (line) =>
          String(originalLine(Number(line))),
        );
      }
      throw error;
    } finally {
      await engine.images.remove(settings).catch(() => {});
    }
  });
}
