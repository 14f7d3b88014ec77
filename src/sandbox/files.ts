import { posix } from "node:path";
import { z } from "zod";
import { allBytes, type Bytes, chunksOf } from "../bytes.js";
import { ProctorError } from "../errors.js";
import { formatBytes, LIMITS, MiB, type TreeLimits } from "../limits.js";
import { type AppletHost, type AppletOptions, ROOT, runApplet } from "./applet.js";
import { FolderTransfer } from "./folder-transfer.js";

export { type Bytes, chunksOf };

/** As an owner: the one that the archive gives each entry. */
export const AS_PACKED = "=";

export async function* upTo(
  limit: number,
  content: AsyncIterable<Uint8Array>,
  what: string,
): AsyncGenerator<Uint8Array> {
  let room = limit;
  for await (const chunk of content) {
    room -= chunk.length;
    if (room < 0) throw new ProctorError("too_large", `${what} is over the limit of ${formatBytes(limit)}.`);
    yield chunk;
  }
}

/** Each chunk after its length, then a length of zero, so that the guest can tell a cut upload from a whole one. */
async function* withLengths(content: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const chunk of content) {
    if (chunk.length === 0) continue;
    const length = Buffer.alloc(4);
    length.writeUInt32BE(chunk.length);
    yield* [length, chunk];
  }
  yield Buffer.alloc(4);
}

export interface PackOptions extends AppletOptions {
  limits?: TreeLimits;
  /** Names to leave out, at any depth. */
  skip?: string[];
  /** @internal Fail with `forbidden` if the path to the folder passes through a link. */
  noLinks?: boolean;
  /** @internal Pack only this entry of the folder. */
  only?: string;
  /** @internal Pack only what differs from this record in the sandbox. */
  baseline?: string;
  /** @internal Room beside `limits` for what .gitignore lists. See images/guest/allowance.go. */
  allowance?: TreeLimits & { report: string };
}

export interface UnpackOptions extends AppletOptions {
  owner?: string;
  /** @internal With an `owner`, a file gets the time in its PAX record. */
  keepsTimes?: boolean;
}

export const FileEntry = z.object({
  name: z.string(),
  type: z.enum(["file", "folder", "link", "other"]),
  size: z.int(),
  mode: z.int().describe("The permission bits."),
  modifiedAt: z.string(),
  target: z.string().optional().describe("Where a link leads."),
});
export type FileEntry = z.output<typeof FileEntry>;

/** As images/guest/entries.go writes one. A time that a date cannot hold becomes the nearest that it can. */
const ListedEntry = FileEntry.omit({ modifiedAt: true })
  .extend({ size: z.number(), modified: z.number() })
  .transform(({ modified, ...entry }) => ({
    ...entry,
    modifiedAt: new Date(Math.max(-8.64e15, Math.min(modified, 8.64e15))).toISOString(),
  }));

/** A sandbox's files, with the rights of its user. A relative path starts at its working folder. */
export class SandboxFiles extends FolderTransfer {
  /** @internal */
  constructor(private readonly sandbox: AppletHost & { cwd: string; untouchedUntil: number }) {
    super();
  }

  /** A file's bytes as they come. Anything but a regular file is refused, so a FIFO hangs nothing. */
  stream(path: string, options: AppletOptions & { limit?: number } = {}): AsyncGenerator<Uint8Array> {
    const limit = options.limit ?? LIMITS.file;
    return upTo(limit, runApplet(this.sandbox, ["read", this.#resolve(path), String(limit)], options), path);
  }

  async read(path: string, options: AppletOptions & { limit?: number } = {}): Promise<Buffer> {
    return allBytes(this.stream(path, { limit: 256 * MiB, ...options }));
  }

  /** Makes the folders on the way. The old content stands until all of the new has arrived. */
  async write(path: string, content: Bytes, options: AppletOptions = {}): Promise<void> {
    const input = withLengths(upTo(LIMITS.file, chunksOf(content), path));
    await allBytes(runApplet(this.sandbox, ["write", this.#resolve(path)], { ...options, input }));
  }

  /** The entries of one folder, sorted by name. */
  async list(folder: string, options: AppletOptions = {}): Promise<FileEntry[]> {
    const output = runApplet(
      this.sandbox,
      ["list", this.#resolve(folder), String(LIMITS.listedEntries)],
      options,
    );
    const lines = String(await allBytes(upTo(LIMITS.jsonBody, output, `The listing of ${folder}`))).split(
      "\n",
    );
    try {
      return lines.slice(0, -1).map((line) => ListedEntry.parse(JSON.parse(line)));
    } catch (cause) {
      throw new ProctorError("conflict", `The sandbox gave a damaged listing of ${folder}.`, { cause });
    }
  }

  /** Removes a file, a link or an empty folder. With `recursive`, it removes a folder with all that is in it. */
  async remove(path: string, options: AppletOptions & { recursive?: boolean } = {}): Promise<void> {
    const args = ["remove", this.#resolve(path), ...(options.recursive ? ["--recursive"] : [])];
    await allBytes(runApplet(this.sandbox, args, options));
  }

  /** A tar of a folder's files, folders and links. */
  pack(folder: string, options: PackOptions = {}): AsyncGenerator<Uint8Array> {
    const { limits = LIMITS.upload, skip, only, noLinks, baseline, allowance } = options;
    const since = this.sandbox.untouchedUntil;
    const request = {
      folder: this.#resolve(folder),
      baseline,
      allowance,
      since,
      skip,
      only,
      noLinks,
      maxFiles: limits.files,
      maxBytes: limits.bytes,
    };
    return runApplet(this.sandbox, ["pack", JSON.stringify(request)], options);
  }

  /** Lays a plain tar over a folder. No entry can reach outside it. With an `owner`, root does the work. */
  async unpack(folder: string, archive: Bytes, options: UnpackOptions = {}): Promise<void> {
    const { owner, user, keepsTimes, signal } = options;
    const args = [
      "unpack",
      this.#resolve(folder),
      ...(owner ? [owner, ...(keepsTimes ? ["times"] : [])] : []),
    ];
    await allBytes(
      runApplet(this.sandbox, args, { user: owner ? ROOT : user, signal, input: chunksOf(archive) }),
    );
  }

  /** @internal Runs one of the guest's applets, which need nothing of the image. */
  async asRoot(applet: string[], signal?: AbortSignal): Promise<void> {
    await allBytes(runApplet(this.sandbox, applet, { user: ROOT, signal }));
  }

  #resolve(path: string): string {
    if (path === "" || path.includes("\0"))
      throw new ProctorError("bad_request", "A path must be text without a NUL.");
    return posix.resolve(this.sandbox.cwd, path);
  }
}
