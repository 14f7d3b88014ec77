import { join, posix } from "node:path";
import dockerignore from "@balena/dockerignore";
import pLimit from "p-limit";
import { decodeText } from "../decode-text.js";
import { ProctorError } from "../errors.js";
import { formatBytes, LIMITS } from "../limits.js";
import {
  contentOf,
  type Entry,
  fileOf,
  findFile,
  placedUnder,
  subtree,
  type Tree,
  withLinksContained,
  withPlainModes,
} from "../tree/tree.js";
import { withBuildChoices } from "./build-choices.js";
import { nearMisses } from "./near-miss.js";
import type { Build } from "./service-settings.js";

/** A task's files as a loader of any format reads them. `folder` is empty for an upload. */
export class TaskFiles {
  readonly tree: Tree;
  readonly warnings: string[] = [];

  constructor(
    found: Tree,
    readonly folder: string,
  ) {
    this.tree = withPlainModes(found);
  }

  nameOf(path: string): string {
    return join(this.folder, path);
  }

  has(path: string): boolean {
    return findFile(this.tree, path) !== undefined;
  }

  /** At a path with a meaning of its own, a link would silently stand for nothing. */
  refuseLinksAt(paths: readonly string[]): void {
    const link = this.tree.find(({ type, path }) => type === "link" && paths.includes(path));
    if (link)
      throw new ProctorError("bad_task", `${this.nameOf(link.path)} is a link. Put a copy there instead.`);
  }

  /** Warns of each entry whose name is almost one of `expected`, and returns their paths. */
  warnOfNearMisses(expected: readonly string[], among = this.tree): string[] {
    const present = new Set(this.tree.map(({ path }) => path));
    const found = nearMisses(
      among.map(({ path }) => path),
      expected.filter((path) => !present.has(path)),
    );
    for (const { path, meant } of found)
      this.warnings.push(
        `${this.nameOf(path)} is not read as ${posix.basename(meant)}. Rename it if that is what you meant.`,
      );
    return found.map(({ path }) => path);
  }

  /** Warns of scripts that Linux cannot start, because a carriage return is part of their interpreter's name. */
  async warnOfCrlfScripts(part: Tree): Promise<void> {
    const scripts = part.filter(
      (entry) =>
        entry.type === "file" &&
        entry.size <= LIMITS.taskFile &&
        (entry.mode & 0o100 || entry.path.endsWith(".sh")),
    );
    const broken: string[] = [];
    await pLimit(16).map(scripts, async (entry) => {
      if (
        entry.type === "file" &&
        /^(\xef\xbb\xbf)?#!.*\r\n/.test((await contentOf(entry)).toString("latin1", 0, 512))
      )
        broken.push(entry.path);
    });
    for (const path of broken.sort().slice(0, 10))
      this.warnings.push(
        `${this.nameOf(path)} has Windows line endings (CRLF), so Linux cannot run it as a program. Save it with LF.`,
      );
  }

  async bytes(path: string): Promise<Buffer | undefined> {
    this.refuseLinksAt([path]);
    const file = findFile(this.tree, path);
    if (file && file.size > LIMITS.taskFile) {
      const message = `${this.nameOf(path)} is over the limit of ${formatBytes(LIMITS.taskFile)}.`;
      throw new ProctorError("bad_task", message);
    }
    return file && contentOf(file);
  }

  async text(path: string): Promise<string | undefined> {
    const bytes = await this.bytes(path);
    return bytes && decodeText(bytes, this.nameOf(path));
  }

  /** For a part that came from the folder `from`, and will be at `root`. */
  contained(part: Tree, root: string, from: string): Tree {
    const { tree, dropped } = withLinksContained(part, root);
    for (const path of dropped)
      this.warnings.push(`${this.nameOf(join(from, path))} is a link out of its folder, and is left out.`);
    return tree;
  }

  /** A Dockerfile and what it may copy, out of the entries `among`. Nothing if there is no such Dockerfile. */
  async buildOf(build: Build, among = this.tree): Promise<{ text: string; context: Tree } | undefined> {
    const path = posix.join(build.context, build.dockerfile);
    const text = await this.text(path);
    if (text === undefined) return undefined;
    const rules = (await this.text(posix.join(build.context, ".dockerignore"))) ?? "";
    const ignored = dockerignore.default({ ignorecase: false }).add(rules);
    const context = build.context === "." ? among : subtree(among, build.context);
    return {
      text: withBuildChoices(text, build, this.nameOf(path)),
      context: context.filter((entry) => !ignored.ignores(entry.path)),
    };
  }

  /** The same as one tree under `place`, for a task's extras. */
  async extraBuild(place: string, build: Build, among?: Tree): Promise<Tree> {
    const found = await this.buildOf(build, among);
    if (!found)
      throw new ProctorError(
        "bad_task",
        `${this.nameOf(join(build.context, build.dockerfile))} does not exist.`,
      );
    const context = found.context.filter(({ path }) => path !== "Dockerfile");
    return placedUnder(place, [...context, fileOf("Dockerfile", found.text)]);
  }
}

/** Shells choke on CRLF and byte-order marks, and Python on UTF-16. All other files stay byte for byte. */
export function withCleanScripts(tree: Tree, scripts = /\.(sh|py)$/): Promise<Tree> {
  const cleaned = async (entry: Entry): Promise<Entry> => {
    if (entry.type !== "file" || !scripts.test(entry.path) || entry.size > LIMITS.taskFile) return entry;
    const bytes = await contentOf(entry);
    try {
      return fileOf(entry.path, decodeText(bytes, entry.path), entry.mode);
    } catch {
      // A Python file may declare another encoding.
      return entry;
    }
  };
  return pLimit(16).map(tree, cleaned);
}
