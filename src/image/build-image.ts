import { randomBytes } from "node:crypto";
import { contentHash } from "../content-hash.js";
import type { Engine } from "../engine/engine.js";
import type { Log } from "../engine/host-program.js";
import type { ImageInfo } from "../engine/images.js";
import { architectureOf } from "../engine/platform.js";
import { messageOf, ProctorError } from "../errors.js";
import { packTree } from "../tree/pack-tree.js";
import { completed, fileOf, hashTree, type Tree } from "../tree/tree.js";
import { buildSettingsOf, SETTINGS_MOUNT } from "./build-settings.js";
import {
  buildPlatforms,
  describeStep,
  imagesNamedIn,
  withImagesReplaced,
  withRunSettings,
} from "./dockerfile.js";

/** An engine to build on, and where its output goes. */
export interface Builder {
  engine: Engine;
  log: Log;
  /** A task's own, which come before the machine's. */
  aliases?: Record<string, string>;
  /** @internal Has the backend make an image's top layer, if it can do that without the engine. */
  keepLayer?(image: Image): Promise<void>;
  /** @internal Without this, a name stands for whichever image the engine or the registry has now. */
  pins?: Pins;
}

/** The choices of images that hold for a whole run, on every machine that plays it. */
export interface Pins {
  find(key: string): Promise<string | undefined>;
  /** Proposes a value. It returns the first value that anybody proposed for the key. */
  propose(key: string, value: string): Promise<string>;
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
  /** The default is the first parent's. */
  platform?: string;
  /** Whether any step might download something. */
  online: boolean;
  /** Seconds. */
  timeout: number;
}

const REPORT_EVERY_MS = 20_000;
/** BuildKit asks its client for secrets, even optional ones, and for the logins of a download. Another parser may too. */
const ASKS_CLIENT = /type=(secret|ssh)|^\s*ADD\s|^#\s*syntax/im;

/** An image's platform, if it is not the engine's own. Its programs then need an emulator. */
export function foreignPlatformOf(
  { info }: Engine,
  image: Pick<Image, "architecture"> | undefined,
): string | undefined {
  return image?.architecture && image.architecture !== info.architecture
    ? `linux/${image.architecture}`
    : undefined;
}

/** Says what to install if a program of a foreign platform could not start. */
export function withEmulatorAdvice(error: unknown, platform: string | undefined): unknown {
  if (!platform || !/exec format error/i.test(messageOf(error))) return error;
  const advice = "Turn on emulation in Docker Desktop, or install qemu-user-binfmt on the engine's machine.";
  const message = `The engine cannot run programs for ${platform}. ${advice}\n${messageOf(error)}`;
  return new ProctorError("setup_failed", message, { cause: error });
}

export async function findImage(engine: Engine, name: string): Promise<Image | undefined> {
  const info = await engine.images.inspect(name);
  return info && { ...info, name };
}

/** Gives an image that the engine has, or has one of all who ask `make` it. */
export function ensureImage(
  { engine, log }: Builder,
  name: string,
  make: () => Promise<void>,
): Promise<Image> {
  const find = () => findImage(engine, name);
  return engine.ensure(name, find, async () => {
    const started = Date.now();
    const report = () =>
      log(`Still working on ${name}, after ${Math.round((Date.now() - started) / 1000)} s`);
    const reports = setInterval(report, REPORT_EVERY_MS).unref();
    await make().finally(() => clearInterval(reports));
    const made = await find();
    if (!made)
      throw new ProctorError("engine_failed", `The engine reported success, but has no image ${name}.`);
    return made;
  });
}

/** Builds a Dockerfile from the engine's own images, whatever a registry has under their names. */
async function buildLocally(
  { engine, log }: Builder,
  name: string,
  recipe: Recipe,
  args: Record<string, string>,
) {
  const { dockerfile, parents, platform, timeout } = recipe;
  const platforms = buildPlatforms(engine.info.architecture, platform);
  const held = new Map<string, { name: string } & AsyncDisposable>();
  try {
    for (const named of imagesNamedIn(dockerfile, platforms))
      held.set(named, await engine.images.localName(parents.find(({ name }) => name === named)?.id ?? named));
    const text = withImagesReplaced(dockerfile, (named) => held.get(named)?.name ?? named, platforms);
    const context = packTree(completed([...recipe.context, fileOf("Dockerfile", text)]));
    const asWritten = (said: string) =>
      [...held].reduce((text, [named, local]) => text.replaceAll(local.name, named), said);
    const describe = (instruction: string) => describeStep(asWritten(instruction));
    const needsSession = ASKS_CLIENT.test(text);
    await engine.images
      .build({ name, context, args, platform, needsSession, describe, timeout }, log)
      .catch((error) => {
        throw Object.assign(error, { message: asWritten(error.message) });
      });
  } finally {
    await Promise.all([...held.values()].map((local) => local[Symbol.asyncDispose]()));
  }
}

/** Builds a recipe, unless an image of the same content exists. */
export function buildImage(builder: Builder, recipe: Recipe): Promise<Image> {
  const { engine, log } = builder;
  const foreign = recipe.parents.map((parent) => foreignPlatformOf(engine, parent));
  const target = recipe.platform ?? foreign[0];
  // If the builder is given no target, the image has the platform of its last stage.
  const platform = target && architectureOf(target) !== engine.info.architecture ? target : undefined;
  const inputs = [...recipe.parents.map(({ id }) => id), ...(platform ? [platform] : [])];
  const name = `${recipe.repository}:${contentHash(recipe.dockerfile, hashTree(recipe.context), inputs)}`;

  return ensureImage(builder, name, async () => {
    log(`Building ${recipe.title}`);
    const { files, variables, proxies } = buildSettingsOf(engine.host);
    const build = (dockerfile: string) =>
      buildLocally(builder, name, { ...recipe, dockerfile, platform }, proxies).catch((error) => {
        throw withEmulatorAdvice(error, platform ?? foreign.find(Boolean));
      });
    if (!recipe.online || files.length === 0) return build(recipe.dockerfile);

    // An image, because a file of the context would be caught by `COPY . .`.
    const settings = `proctor/build-settings:${randomBytes(8).toString("hex")}`;
    const mount = `--mount=type=bind,from=${settings},target=${SETTINGS_MOUNT}`;
    const { text, originalLine } = withRunSettings(recipe.dockerfile, mount, variables);
    await engine.images.import(settings, packTree(files), platform);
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
