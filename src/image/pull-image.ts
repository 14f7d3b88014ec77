import { contentHash } from "../content-hash.js";
import { mayPull } from "../engine/host.js";
import { familiarName, repositoryOf } from "../engine/image-name.js";
import { architectureOf } from "../engine/platform.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { type Builder, buildImage, ensureImage, findImage, type Image } from "./build-image.js";

async function pull({ engine, log }: Builder, name: string, platform?: string): Promise<void> {
  const wanted = platform ? `${name} for ${platform}` : name;
  if (!mayPull(engine.host)) {
    const advice = `Build or load it first, name another with --image ${name}=IMAGE, or unset PROCTOR_NO_PULL to have it pulled.`;
    throw new ProctorError("image_missing", `The engine has no image ${wanted}. ${advice}`);
  }
  log(`Pulling ${wanted}`);
  await engine.images.pull(name, log, platform);
}

function checkPlatform(image: Image, name: string, platform: string): Image {
  if (image.architecture === architectureOf(platform)) return image;
  throw new ProctorError(
    "image_missing",
    `The image ${name} is for linux/${image.architecture}, not for ${platform}.`,
  );
}

/** In the containerd store a name stands for all of an image's platforms. A build with no step picks one out. */
async function fromIndex(builder: Builder, name: string, platform: string): Promise<Image> {
  const pick = async () => {
    const index = await findImage(builder.engine, name);
    if (!index) return undefined;
    const image = await buildImage(builder, {
      ...{ repository: "proctor/environment", title: `${name} for ${platform}`, timeout: 600 },
      ...{ dockerfile: `FROM ${name}`, context: [], parents: [index], platform, online: false },
    });
    return { ...image, digests: index.digests };
  };
  const present = await pick().catch((error) =>
    codeOf(error) === "build_failed" ? undefined : Promise.reject(error),
  );
  if (present) return present;
  await pull(builder, name, platform);
  const pulled = await pick();
  if (pulled) return pulled;
  throw new ProctorError("engine_failed", `The engine reported success, but has no image ${name}.`);
}

/** In other stores a name has one platform. The pull gets a tag of its own, and the name keeps the image that it had. */
function underOwnTag(builder: Builder, name: string, platform: string): Promise<Image> {
  const { engine } = builder;
  const own = `${repositoryOf(name)}:proctor-${architectureOf(platform)}-${contentHash(name, platform).slice(0, 12)}`;
  return ensureImage(builder, own, async () => {
    const before = await findImage(engine, name);
    await pull(builder, name, platform);
    const pulled = await findImage(engine, name);
    if (pulled) await engine.images.tag(pulled.id, own);
    if (name.includes("@")) return;
    if (before) await engine.images.tag(before.id, name);
    else if (pulled?.architecture !== engine.info.architecture) await engine.images.remove(name);
  });
}

async function obtain(builder: Builder, name: string, platform: string | undefined): Promise<Image> {
  const { engine } = builder;
  if (!platform) {
    const image = await ensureImage(builder, name, () => pull(builder, name));
    return image.architecture ? image : obtain(builder, name, `linux/${engine.info.architecture}`);
  }
  const found = await findImage(engine, name);
  if (found?.architecture === architectureOf(platform)) return found;
  const image = await (engine.hasContainerdStore ? fromIndex : underOwnTag)(builder, name, platform);
  return checkPlatform(image, name, platform);
}

/** The engine's image of a name, which is pulled only if it is missing. In a run, a name keeps its first digest. */
export async function pullImage(builder: Builder, name: string, platform?: string): Promise<Image> {
  const { pins, engine } = builder;
  if (!pins || name.includes("@")) return obtain(builder, name, platform);
  const key = `${name} for ${platform ?? `linux/${engine.info.architecture}`}`;
  let pinned = await pins.find(key);
  if (!pinned) {
    const image = await obtain(builder, name, platform);
    const digest = image.digests.find((each) => repositoryOf(each) === repositoryOf(familiarName(name)));
    // An image without a digest has never been in a registry, so no other machine could get it.
    if (!digest) return image;
    pinned = await pins.propose(key, digest);
    if (pinned === digest) return image;
  }
  const local = await findImage(engine, name);
  const isSame = local?.digests.some((each) => each.endsWith(pinned.slice(pinned.indexOf("@"))));
  return obtain(builder, isSame ? name : pinned, platform).catch((cause) => {
    if (codeOf(cause) !== "image_missing") throw cause;
    const message = `This run began with ${pinned} as ${name}, and all of its rollouts need that image. ${messageOf(cause)}`;
    throw new ProctorError("image_missing", message, { blame: "infrastructure", cause });
  });
}
