import { createHash } from "node:crypto";
import { lstatSync, readFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import { PassThrough, pipeline, type Readable } from "node:stream";
import tarFs from "tar-fs";
import { type Header, type Pack, pack } from "tar-stream";
import { ProctorError } from "../errors.js";
import { type Entry, type FileEntry, sorted, type Tree } from "./tree.js";

// One time for all, so that equal trees give equal bytes. Zip files, and so wheels, start at 1980.
const MODIFIED = new Date("2000-01-01T00:00:00Z");

/** A tree with no more files than this, and none larger, is read without waiting for the disk in the background. */
const SMALL = { files: 16, bytes: 64 << 10 };

function headerOf(entry: Entry): Partial<Header> & { name: string } {
  const common = { name: entry.path, uid: 0, gid: 0, mtime: MODIFIED };
  switch (entry.type) {
    case "file": {
      const time = entry.modified !== undefined && { pax: { mtime: entry.modified.toFixed(6) } };
      return { ...common, type: "file", mode: entry.mode, size: entry.size, ...time };
    }
    case "folder":
      return { ...common, type: "directory", mode: entry.mode };
    case "link":
      return { ...common, type: "symlink", mode: 0o777, linkname: entry.target };
    case "deleted":
      return { ...common, type: "character-device" };
  }
}

function changedError({ source }: FileEntry): ProctorError {
  return new ProctorError("bad_task", `${source} changed while Proctor was using it. Run the command again.`);
}

/** Adds a file of this machine. An image is named by its files' hashes, so other bytes must never get in. */
function addFromDisk(archive: Pack, file: FileEntry, source: string): Promise<void> {
  const hash = createHash("sha256");
  return new Promise((resolve, reject) => {
    tarFs.pack(dirname(source), {
      pack: archive,
      entries: [basename(source)],
      finalize: false,
      map: (found) => {
        if (found.type !== "file" || found.size !== file.size) reject(changedError(file));
        return { ...found, ...headerOf(file), type: found.type, size: found.size };
      },
      mapStream: (content) => content.on("data", (chunk) => hash.update(chunk)).pause(),
      finish: () => (hash.digest("hex") === file.hash ? resolve() : reject(changedError(file))),
    });
  });
}

/** Reads a small file of this machine at once, which costs far less than a stream. */
function readUnchanged(file: FileEntry, source: string): Buffer {
  const found = lstatSync(source, { throwIfNoEntry: false });
  const content = found?.isFile() && found.size === file.size && readFileSync(source);
  if (!content || createHash("sha256").update(content).digest("hex") !== file.hash) throw changedError(file);
  return content;
}

/** A tar of a tree, all owned by root. A deletion is a character device, as in overlayfs. */
export function packTree(tree: Tree): Readable {
  const archive = pack();
  const output = new PassThrough();
  pipeline(archive as unknown as Readable, output, () => {});

  const isSmall =
    tree.length <= SMALL.files && tree.every((entry) => entry.type !== "file" || entry.size <= SMALL.bytes);
  const addAll = async () => {
    for (const entry of sorted(tree)) {
      let source = entry.type === "file" ? entry.source : undefined;
      if (entry.type === "file" && typeof source === "string" && isSmall)
        source = readUnchanged(entry, source);
      if (entry.type === "file" && typeof source === "string") await addFromDisk(archive, entry, source);
      else if (!archive.destroying) {
        // A failure reaches the reader through the archive.
        (source ? archive.entry(headerOf(entry), source) : archive.entry(headerOf(entry))).on(
          "error",
          () => {},
        );
      }
    }
    archive.finalize();
  };
  addAll().catch((error) => output.destroy(error));
  return output;
}
