import { codeOf, ProctorError } from "../errors.js";
import { contentOf, findFile, type Tree } from "../tree/tree.js";
import { BASE_IMAGE, resolveImage } from "./base-image.js";
import { type Builder, buildImage, type Image } from "./build-image.js";
import { imagesNamedIn, SYNTAX, withImagesReplaced, withoutLinkFlags } from "./dockerfile.js";
import { HEREDOC_IMAGE, withoutHeredocs } from "./heredocs.js";

/** Where an image comes from. With both a name and a Dockerfile, the Dockerfile is the fallback. */
export interface ImagePlan {
  /** The name of the task, for messages. */
  task: string;
  /** What is being built, to head the build's output. */
  title: string;
  /** With neither this nor a Dockerfile, the image is `proctor/base`. */
  name?: string;
  /** Without `text`, the Dockerfile is the file of that name in the context. */
  dockerfile?: { text?: string; context: Tree };
  /** The build's time limit in seconds. */
  timeout: number;
}

const STANDARD_PARSER = /^(docker\.io\/)?docker\/dockerfile/i;

const isMissing = (error: unknown) => codeOf(error) === "image_missing";

/** Rewrites here-documents and `COPY --link` if the engine's Dockerfile parser does not support them. */
async function forThisEngine(builder: Builder, written: string, title: string): Promise<string> {
  if (Number.parseInt(builder.engine.info.version, 10) >= 23 || SYNTAX.test(written)) return written;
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

/** Builds a Dockerfile that a task's author wrote. */
async function authoredImage(
  builder: Builder,
  { title, timeout }: ImagePlan,
  { text: given, context }: NonNullable<ImagePlan["dockerfile"]>,
): Promise<Image> {
  const file = findFile(context, "Dockerfile");
  const text = given ?? (file && (await contentOf(file)).toString());
  if (text === undefined) throw new ProctorError("bad_task", `There is no Dockerfile for ${title}.`);
  // If the parser that the Dockerfile asks for cannot be pulled, the engine's built-in one is used.
  const syntax = SYNTAX.exec(text)?.[1] ?? "";
  const lacksSyntax =
    STANDARD_PARSER.test(syntax) && (await resolveImage(builder, syntax).then(() => false, isMissing));
  const written = lacksSyntax ? text.replace(SYNTAX, "#") : text;
  const source = await forThisEngine(builder, written, title);
  const parents = new Map(
    await Promise.all(
      imagesNamedIn(source).map(async (name) => [name, await resolveImage(builder, name)] as const),
    ),
  );
  return buildImage(builder, {
    repository: "proctor/environment",
    title,
    dockerfile: withImagesReplaced(source, (name) => parents.get(name)?.name ?? name),
    context,
    parents: [...parents.values()],
    online: true,
    timeout,
  });
}

/** Finds, pulls or builds the image that a task describes. Nothing of Proctor's is added to it. */
export async function environmentImage(builder: Builder, plan: ImagePlan): Promise<Image> {
  const { dockerfile, name, task } = plan;
  if (!dockerfile) return resolveImage(builder, name ?? BASE_IMAGE);
  if (name) {
    try {
      return await resolveImage(builder, name);
    } catch (error) {
      if (!isMissing(error)) throw error;
      builder.log(`${name} cannot be had, so ${task} gets the image that its Dockerfile describes.`);
    }
  }
  return authoredImage(builder, plan, dockerfile);
}
