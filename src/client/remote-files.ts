import { buffer } from "node:stream/consumers";
import { MiB } from "../limits.js";
import type { AppletOptions } from "../sandbox/applet.js";
import type { Bytes, FileEntry, PackOptions, SandboxFiles } from "../sandbox/files.js";
import { FolderTransfer } from "../sandbox/folder-transfer.js";
import type { SandboxLink } from "./sandbox-link.js";

type ReadOptions = AppletOptions & { limit?: number };

/** A sandbox's files, with the rights of its user. A relative path starts at its working folder. */
export class RemoteFiles extends FolderTransfer implements Omit<SandboxFiles, "asRoot"> {
  readonly #link: SandboxLink;

  /** @internal */
  constructor(link: SandboxLink) {
    super();
    this.#link = link;
  }

  /** A file's bytes as they come. Anything but a regular file is refused. */
  stream(path: string, { user, limit, signal }: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    return this.#link.stream("/files", { query: { path, user, limit }, signal });
  }

  async read(path: string, options: ReadOptions = {}): Promise<Buffer> {
    return buffer(this.stream(path, { limit: 256 * MiB, ...options }));
  }

  /** Makes the folders on the way. The old content stands until all of the new has arrived. */
  async write(path: string, bytes: Bytes, { user, signal }: AppletOptions = {}): Promise<void> {
    await this.#link.json("/files", { method: "PUT", query: { path, user }, bytes, signal });
  }

  /** The entries of one folder, sorted by name. */
  async list(path: string, { user, signal }: AppletOptions = {}): Promise<FileEntry[]> {
    return (await this.#link.json<{ items: FileEntry[] }>("/entries", { query: { path, user }, signal }))
      .items;
  }

  /** Removes a file, a link or an empty folder. With `recursive`, it removes a folder with all that is in it. */
  async remove(
    path: string,
    { user, recursive, signal }: AppletOptions & { recursive?: boolean } = {},
  ): Promise<void> {
    await this.#link.json("/files", { method: "DELETE", query: { path, user, recursive }, signal });
  }

  /** A tar of a folder's files, folders and links. */
  pack(folder: string, { user, skip, limits, signal }: PackOptions = {}): AsyncGenerator<Uint8Array> {
    return this.#link.stream("/archive", { query: { path: folder, user, skip, ...limits }, signal });
  }

  /** Lays a plain tar over a folder. No entry can reach outside it. With an `owner`, root does the work. */
  async unpack(
    folder: string,
    bytes: Bytes,
    { user, owner, signal }: AppletOptions & { owner?: string } = {},
  ): Promise<void> {
    await this.#link.json("/archive", { method: "PUT", query: { path: folder, user, owner }, bytes, signal });
  }
}
