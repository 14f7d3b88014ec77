import { mayPull } from "../engine/host.js";
import { parsePlatform } from "../engine/platform.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { contentOf, findFile, type Tree } from "../tree/tree.js";
import { BASE_IMAGE, resolveImage } from "./base-image.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { buildPlatforms, imageUses, SYNTAX, withImagesReplaced, withoutLinkFlags } from "./dockerfile.js";
import { HEREDOC_IMAGE, withoutHeredocs } from "./heredocs.js";

/** Where an image comes from. With both a name and a Dockerfile, the Dockerfile is for an engine that may not pull. */
export interface ImagePlan {
  /** The name of the task, for messages. */
  task: string;
  /** What is being built, to head the build's output. */
  title: string;
  /** With neither this nor a Dockerfile, the image is `proctor/base`. */
  name?: string;
  /** Without `text`, the Dockerfile is the file of that name in the context. */
  dockerfile?: { text?: string; context: Tree };
  /** Such as `linux/amd64`. The default is that of the image that the engine has, or else the engine's own. */
  platform?: string;
  /** The build's time limit in seconds. */
  timeout: number;
}

const STANDARD_PARSER = /^(docker\.io\/)?docker\/dockerfile/i;

const isMissing = (error: unknown) => codeOf(error) === "image_missing";

/** Rewrites here-documents and `COPY --link` if the engine's Dockerfile parser does not support them. */
async function forThisEngine(builder: Builder, written: string, title: string): Promise<string> {
  const { product, version } = builder.engine.info;
  const major = Number.parseInt(version, 10);
  // With `--link`, Podman resets the modes of the folders above the target, such as /tmp.
  if (product === "Podman" && major >= 5) return withoutLinkFlags(written);
  if (major >= 23 || SYNTAX.test(written)) return written;
  const { text, files } = withoutHeredocs(withoutLinkFlags(written), title);
  if (files.length === 0) return text;
  const { name } = await buildImage(builder, {
    repository: "proctor/environment",
    title: `the here-documents of ${title}`,
    dockerfile: "FROM scratch\nCOPY . /",
    context: files,
    parents: [],
    online: false,
    timeout: 600,
  });
  return withImagesReplaced(text, (image) => (image === HEREDOC_IMAGE ? name : image));
}

/** Drops the `# syntax` line if the engine ignores it, or if it names Docker's own parser and that cannot be had. */
async function withUsableParser(builder: Builder, text: string): Promise<string> {
  const syntax = SYNTAX.exec(text)?.[1] ?? "";
  if (!STANDARD_PARSER.test(syntax)) return text;
  try {
    if (builder.engine.info.product === "Docker") return await resolveImage(builder, syntax).then(() => text);
  } catch (error) {
    if (!isMissing(error)) throw error;
    builder.log(`The engine's own Dockerfile parser is used, because ${syntax} is missing.`);
  }
  return text.replace(SYNTAX, "#");
}

/** Builds a Dockerfile that a task's author wrote. */
async function authoredImage(
  builder: Builder,
  { title, timeout, platform }: ImagePlan,
  { text: given, context }: NonNullable<ImagePlan["dockerfile"]>,
): Promise<Image> {
  const file = findFile(context, "Dockerfile");
  const text = given ?? (file && (await contentOf(file)).toString());
  if (text === undefined) throw new ProctorError("bad_task", `There is no Dockerfile for ${title}.`);
  const source = await forThisEngine(builder, await withUsableParser(builder, text), title);
  const platforms = buildPlatforms(builder.engine.info.architecture, platform);
  const platformOf = (named: string | undefined) => {
    const parsed = named ? parsePlatform(named) : platform;
    if (named && !parsed)
      throw new ProctorError(
        "bad_task",
        `FROM --platform=${named} in ${title} is not a platform such as linux/amd64.`,
      );
    return parsed;
  };
  const uses = imageUses(source, platforms);
  const keyOf = (name: string, named?: string) => `${name} ${platformOf(named)}`;
  const wanted = new Map(uses.map((use) => [keyOf(use.text, use.platform), use]));
  const parents = new Map(
    await Promise.all(
      [...wanted].map(
        async ([key, use]) => [key, await resolveImage(builder, use.text, platformOf(use.platform))] as const,
      ),
    ),
  );
  return buildImage(builder, {
    repository: "proctor/environment",
    title,
    dockerfile: withImagesReplaced(
      source,
      (name, named) => parents.get(keyOf(name, named))?.name ?? name,
      platforms,
    ),
    context,
    parents: [...parents.values()],
    // Otherwise the image has the platform of its parents.
    platform: uses.some((use) => use.platform) ? platforms.target : platform,
    online: true,
    timeout,
  });
}

/** Finds, pulls or builds the image that a task describes. Nothing of Proctor's is added to it. */
export async function environmentImage(builder: Builder, plan: ImagePlan): Promise<Image> {
  const { dockerfile, name, task, platform } = plan;
  if (!dockerfile) return resolveImage(builder, name ?? BASE_IMAGE, platform);
  if (!name) return authoredImage(builder, plan, dockerfile);
  const named = () =>
    resolveImage(builder, name, platform).catch((cause) => {
      if (!isMissing(cause) || !mayPull(builder.engine.host)) throw cause;
      const message = `${messageOf(cause)}\nTo build the task's Dockerfile instead, set PROCTOR_NO_PULL=1.`;
      throw new ProctorError("image_missing", message, { blame: cause.blame, cause });
    });
  const isAtHand =
    mayPull(builder.engine.host) ||
    (await named().then(
      () => true,
      (error) => (isMissing(error) ? false : Promise.reject(error)),
    ));
  const own = isAtHand ? "image" : "Dockerfile";
  if (((await builder.pins?.propose(`${name} or the Dockerfile of ${task}`, own)) ?? own) === "image")
    return named();
  builder.log(`${name} may not be pulled, so ${task} gets the image that its Dockerfile describes.`);
  return authoredImage(builder, plan, dockerfile);
}
