import type { Arg, ModifiableInstruction } from "dockerfile-ast";
import { architectureOf } from "../engine/platform.js";
import { type Edit, edited, parseDockerfile } from "../task/dockerfile-text.js";

/** The directive that names the image of a Dockerfile's parser. */
export const SYNTAX = /^#[ \t]*syntax[ \t]*=[ \t]*(\S+)/i;

/** The platform of the engine that builds, and that of the image. */
export interface BuildPlatforms {
  build: string;
  target: string;
}

/** `text` is the image's name. `platform` is that of its stage, if the stage's FROM names one. */
interface ImageUse extends Edit {
  platform?: string;
}

export function buildPlatforms(architecture: string, target = `linux/${architecture}`): BuildPlatforms {
  return { build: `linux/${architecture}`, target };
}

/** The arguments that a builder defines by itself, such as TARGETARCH. */
function platformArguments(platforms?: BuildPlatforms): [string, string][] {
  return Object.entries(platforms ?? {}).flatMap(([kind, platform]): [string, string][] => [
    [`${kind.toUpperCase()}PLATFORM`, platform],
    [`${kind.toUpperCase()}OS`, "linux"],
    [`${kind.toUpperCase()}ARCH`, architectureOf(platform)],
    [`${kind.toUpperCase()}VARIANT`, platform.split("/")[2] ?? ""],
  ]);
}

/** Where a Dockerfile names an image to start from, copy from or mount. Its own stages are not among them. */
export function imageUses(text: string, platforms?: BuildPlatforms): ImageUse[] {
  const dockerfile = parseDockerfile(text);
  const values = new Map(platformArguments(platforms));
  const expand = (word: string) =>
    word.replace(/\$(?:\{(\w+)(?::?-([^}]*))?\}|(\w+))/g, (_, braced, fallback, bare) => {
      return values.get(braced ?? bare) || fallback || "";
    });
  for (const property of dockerfile.getInitialARGs().flatMap((arg: Arg) => arg.getProperties())) {
    const value = property.getValue();
    if (typeof value === "string") values.set(property.getName(), expand(value));
  }

  const stages = new Set(["scratch", ""]);
  const uses: ImageUse[] = [];
  const note = (
    name: string | null | undefined,
    range: Edit["range"] | null | undefined,
    platform?: string,
  ) => {
    const image = expand(name ?? "");
    if (range && !stages.has(image.toLowerCase()) && !/^\d+$/.test(image))
      uses.push({ range, text: image, platform });
  };
  const [directive = "", syntax = ""] = SYNTAX.exec(text) ?? [];
  const at = (character: number) => ({ line: 0, character });
  note(syntax, { start: at(directive.length - syntax.length), end: at(directive.length) }, platforms?.build);
  for (const from of dockerfile.getFROMs()) {
    const flag = from.getFlags().find((each) => each.getName() === "platform");
    const named = expand(flag?.getValue() ?? "").replace(/["']/g, "") || undefined;
    note(from.getImage(), from.getImageRange(), named);
    stages.add(from.getBuildStage()?.toLowerCase() ?? "");
  }
  for (const instruction of dockerfile.getInstructions()) {
    if (!["COPY", "RUN"].includes(instruction.getKeyword())) continue;
    for (const flag of (instruction as ModifiableInstruction).getFlags()) {
      const source = flag.getName() === "from" ? flag : flag.getOption("from");
      note(source?.getValue(), source?.getValueRange());
    }
  }
  return uses;
}

export function imagesNamedIn(text: string, platforms?: BuildPlatforms): string[] {
  return [...new Set(imageUses(text, platforms).map((use) => use.text))];
}

export function withImagesReplaced(
  text: string,
  replace: (image: string, platform?: string) => string,
  platforms?: BuildPlatforms,
): string {
  const changes = imageUses(text, platforms).flatMap((use) => {
    const image = replace(use.text, use.platform);
    return image === use.text ? [] : [{ range: use.range, text: image }];
  });
  return edited(text, changes);
}

/** Removes `--link` from COPY and ADD. It changes only how layers are cached, and Docker has it from version 23. */
export function withoutLinkFlags(text: string): string {
  const flags = parseDockerfile(text)
    .getInstructions()
    .filter((instruction) => ["COPY", "ADD"].includes(instruction.getKeyword()))
    .flatMap((instruction) => (instruction as ModifiableInstruction).getFlags())
    .filter((flag) => flag.getName() === "link");
  return edited(
    text,
    flags.map((flag) => ({ range: flag.getRange(), text: "" })),
  );
}

/** Adds a flag to every RUN, and variables for the build alone to every stage. */
export function withRunSettings(
  text: string,
  flag: string,
  variables: Record<string, string>,
): { text: string; originalLine(line: number): number } {
  const lines = text.split("\n");
  const declaration = ["ARG", ...Object.entries(variables).map(([name, value]) => `${name}=${value}`)].join(
    " ",
  );
  for (const instruction of parseDockerfile(text).getInstructions().toReversed()) {
    if (instruction.getKeyword() === "FROM") {
      lines.splice(instruction.getRange().end.line + 1, 0, declaration);
    } else if (instruction.getKeyword() === "RUN") {
      const { line, character } = instruction.getInstructionRange().end;
      const old = lines[line] ?? "";
      lines[line] = `${old.slice(0, character)} ${flag}${old.slice(character)}`;
    }
  }
  const originalLine = (line: number) => lines.slice(0, line).filter((each) => each !== declaration).length;
  return { text: lines.join("\n"), originalLine };
}

export const aptStep = (name: string): string =>
  `RUN apt-get -qq update && apt-get -qq install --yes --no-install-recommends ${name} > /dev/null`;

const BUILD_GUEST = "/.proctor-guest";

/**
 * A step that runs an applet of the guest, which is the file `guest` of the build's context.
 * In the JSON form no character of an argument means anything to the builder.
 */
export function guestStep(...args: string[]): string {
  // The builder looks for here-documents even inside JSON.
  const argv = JSON.stringify([BUILD_GUEST, ...args]).replaceAll("<", "\\u003c");
  return `RUN --mount=type=bind,source=guest,target=${BUILD_GUEST} ${argv}`;
}

/** A RUN as its author wrote it, without Proctor's plumbing. Other steps are not worth a line. */
export function describeStep(instruction: string): string | undefined {
  const step = instruction.replace(/ --mount=type=bind,\S*target=\/\.proctor\S*/g, "");
  if (!step.startsWith(`RUN ["${BUILD_GUEST}"`)) return step.startsWith("RUN ") ? step : undefined;
  const line = /^RUN \[".*?","shell",(".*")\]$/s.exec(step)?.[1];
  try {
    return line && `RUN ${JSON.parse(line)}`;
  } catch {
    // The builder puts variables' values into a step's name, without regard to its quotes.
    return `RUN ${line}`;
  }
}
