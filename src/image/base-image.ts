import { readFile } from "node:fs/promises";
import { architectureOf } from "../engine/platform.js";
import { packagePath } from "../package-root.js";
import { aliased, machineAliases } from "./aliases.js";
import { type Builder, buildImage, findImage, foreignPlatformOf, type Image } from "./build-image.js";
import { DEBIAN_IMAGE, debianImage } from "./debian-image.js";
import { withImagesReplaced } from "./dockerfile.js";
import { pullImage } from "./pull-image.js";

export const BASE_IMAGE = "proctor/base";

/** Builds `proctor/base` as this version of Proctor defines it. Only the one for the engine's own platform gets that name. */
export async function buildBaseImage(
  builder: Builder,
  options: { mayInstall?: boolean; platform?: string } = {},
): Promise<Image> {
  const debian = await debianImage(builder, options);
  const dockerfile = await readFile(packagePath("images/base/Dockerfile"), "utf8");
  const built = await buildImage(builder, {
    repository: BASE_IMAGE,
    title: options.platform ? `${BASE_IMAGE} for ${options.platform}` : BASE_IMAGE,
    dockerfile: withImagesReplaced(dockerfile, (name) => (name === DEBIAN_IMAGE ? debian.name : name)),
    context: [],
    parents: [debian],
    online: true,
    timeout: 1800,
  });
  if (options.platform) return built;
  await builder.engine.images.tag(built.id, BASE_IMAGE);
  return { ...built, name: BASE_IMAGE };
}

const isBase = (name: string) => /^(docker\.io\/)?proctor\/base(:latest)?$/.test(name);
const isDebian = (name: string) => name.replace(/^docker\.io\//, "") === DEBIAN_IMAGE;

/** An image by name or by its alias: the engine's, or else pulled. Proctor's own are built here, and never pulled. */
export async function resolveImage(builder: Builder, given: string, platform?: string): Promise<Image> {
  const { engine } = builder;
  const name = [builder.aliases ?? {}, await machineAliases(engine.host)].reduce(
    (name, aliases) => (isBase(name) ? name : aliased(name, aliases)),
    given,
  );
  if (!isBase(name) && !isDebian(name)) return pullImage(builder, name, platform);
  const foreign = platform && foreignPlatformOf(engine, { architecture: architectureOf(platform) });
  if (isDebian(name)) return debianImage(builder, { platform: foreign });
  if (foreign) return buildBaseImage(builder, { platform: foreign });
  return (await findImage(engine, BASE_IMAGE)) ?? buildBaseImage(builder);
}

/** `proctor/base` for the platform of an image, to fetch programs that will run in that image. */
export function baseImageLike(builder: Builder, image: Image): Promise<Image> {
  return resolveImage(builder, BASE_IMAGE, foreignPlatformOf(builder.engine, image));
}
