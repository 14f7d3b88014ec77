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

/** In the containerd store a name can stand for several platforms. A build with no step picks one out. */
async function picked(builder: Builder, index: Image, platform: string): Promise<Image> {
  const image = await buildImage(builder, {
    ...{ repository: "proctor/environment", title: `${index.name} for ${platform}`, timeout: 600 },
    ...{ dockerfile: `FROM ${index.name}`, context: [], parents: [index], platform, online: false },
  });
  return { ...image, digests: index.digests };
}

/** Pulls one platform under a tag of its own. The name keeps the image that it had, which other tasks may mean by it. */
async function pullAs(builder: Builder, own: string, name: string, platform: string): Promise<void> {
  const { engine } = builder;
  const before = await findImage(engine, name);
  await pull(builder, name, platform);
  const pulled = await findImage(engine, name);
  // An engine pulls an image that has a single platform, whichever was asked for.
  const isWrong = !engine.hasContainerdStore && pulled?.architecture !== architectureOf(platform);
  if (pulled && !isWrong) await engine.images.tag(pulled.id, own);
  if (!name.includes("@")) {
    if (before) await engine.images.tag(before.id, name);
    else if (pulled?.architecture !== engine.info.architecture) await engine.images.remove(name);
  }
  if (isWrong)
    throw new ProctorError(
      "image_missing",
      `The image ${name} is for linux/${pulled?.architecture}, and not for ${platform}.`,
    );
}

const turns = new Map<string, Promise<unknown>>();

/** Callers take turns for each name, because a pull of another platform borrows the name for a moment. */
function obtain(builder: Builder, name: string, platform: string | undefined): Promise<Image> {
  const key = `${builder.engine.info.host} ${familiarName(name)}`;
  const obtaining = Promise.resolve(turns.get(key)).then(() => findOrPull(builder, name, platform));
  const over: Promise<unknown> = obtaining
    .catch(() => {})
    .then(() => turns.get(key) === over && turns.delete(key));
  turns.set(key, over);
  return obtaining;
}

async function findOrPull(builder: Builder, name: string, platform: string | undefined): Promise<Image> {
  const { engine } = builder;
  if (!platform) {
    const image = await ensureImage(builder, name, () => pull(builder, name));
    return image.architecture ? image : findOrPull(builder, name, `linux/${engine.info.architecture}`);
  }
  const architecture = architectureOf(platform);
  const found = await findImage(engine, name);
  if (found?.architecture === architecture) return found;
  const own = `${repositoryOf(name)}:proctor-${architecture}-${contentHash(name, platform).slice(0, 12)}`;
  if (found && engine.hasContainerdStore && !(await findImage(engine, own))) {
    // The build fails if the engine lacks that platform's files.
    const present = await picked(builder, found, platform).catch((error) =>
      codeOf(error) === "build_failed" ? undefined : Promise.reject(error),
    );
    if (present) return present;
  }
  const image = await ensureImage(builder, own, () => pullAs(builder, own, name, platform));
  return image.architecture === architecture ? image : picked(builder, image, platform);
}

/** The engine's image of a name, which is pulled only if it is missing. In a run, a name keeps its first digest. */
export async function pullImage(builder: Builder, name: string, platform?: string): Promise<Image> {
  const { pins, engine } = builder;
  if (!pins || name.includes("@")) return obtain(builder, name, platform);
  const key = `${name} for ${platform ?? `linux/${engine.info.architecture}`}`;
  let pin = await pins.find(key);
  if (!pin) {
    const image = await obtain(builder, name, platform);
    const digest = image.digests.find((each) => repositoryOf(each) === repositoryOf(familiarName(name)));
    // An image without a digest has never been in a registry, so no other machine could get it.
    if (!digest) return image;
    const own = `${digest} ${platform ?? `linux/${image.architecture}`}`;
    pin = await pins.propose(key, own);
    if (pin === own) return image;
  }
  const [pinned = "", pinnedPlatform] = pin.split(" ");
  const local = await findImage(engine, name);
  const isSame = local?.digests.some((each) => each.endsWith(pinned.slice(pinned.indexOf("@"))));
  return obtain(builder, isSame ? name : pinned, pinnedPlatform).catch((cause) => {
    if (codeOf(cause) !== "image_missing") throw cause;
    const message = `This run began with ${pinned} as ${name}, and all of its rollouts need that image. ${messageOf(cause)}`;
    throw new ProctorError("image_missing", message, { blame: "infrastructure", cause });
  });
}
