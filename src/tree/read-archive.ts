import { pipeline as connect } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { extract, type Header } from "tar-stream";
import { allBytes, readHead, rejoined } from "../bytes.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { formatTreeLimits, KiB, LIMITS, type TreeLimits } from "../limits.js";
import { ancestorsOf, type Entry, fileOf, sorted, type Tree } from "./tree.js";

const refuse = (name: string, why: string) =>
  new ProctorError("bad_archive", `The archive's entry ${JSON.stringify(name.slice(0, 200))} ${why}.`);

const notWhole = (cause: unknown) =>
  new ProctorError("bad_archive", `This is not a whole tar archive, plain or gzip: ${messageOf(cause)}`, {
    cause,
  });

/** An entry's name as a plain relative path; "" for the archive's own root. */
function pathOf(name: string): string {
  const parts = name.split("/").filter((part) => part !== "" && part !== ".");
  if (name.startsWith("/")) throw refuse(name, "has an absolute path");
  if (parts.includes("..")) throw refuse(name, 'has ".." in its path');
  if (name.includes("\0")) throw refuse(name, "has a NUL in its path");
  if (parts.length > LIMITS.pathDepth) throw refuse(name, `lies more than ${LIMITS.pathDepth} folders deep`);
  if (Buffer.byteLength(name) > LIMITS.pathBytes || parts.some((part) => Buffer.byteLength(part) > 255)) {
    throw refuse(name, "has too long a name");
  }
  return parts.join("/");
}

function entryOf(header: Header, content: Buffer, earlier: Map<string, Entry>): Entry {
  const path = pathOf(header.name);
  // No setuid, setgid or sticky bit.
  const mode = header.mode & 0o777;
  switch (header.type) {
    case "file":
    case "contiguous-file":
      return fileOf(path, content, mode);
    case "directory":
      return { type: "folder", path, mode };
    case "symlink": {
      const target = header.linkname ?? "";
      if (target === "" || target.includes("\0") || Buffer.byteLength(target) > LIMITS.pathBytes) {
        throw refuse(header.name, "is a link without a valid target");
      }
      return { type: "link", path, target };
    }
    case "link": {
      const original = earlier.get(pathOf(header.linkname ?? ""));
      if (original?.type !== "file") throw refuse(header.name, "is a hard link to no file of the archive");
      return { ...original, path };
    }
    case "character-device":
      return { type: "deleted", path };
    default:
      throw refuse(header.name, "is not a file, a folder or a link");
  }
}

/** The latest time that Go can set, which is in the year 2262. */
const LATEST = 9e9;

/** A file's modification time, to the microsecond. */
function timeOf({ pax, mtime }: Header, times: ReadOptions["times"]): number | undefined {
  const recorded = (pax as { mtime?: string } | null | undefined)?.mtime;
  if (!times || (times === "recorded" && recorded === undefined)) return undefined;
  const seconds = Number(recorded ?? mtime.getTime() / 1000);
  return Math.abs(seconds) < LATEST ? Number(seconds.toFixed(6)) : undefined;
}

export interface ReadOptions {
  /** Which files keep their modification times: all, or those that have a PAX record for it. By default, none do. */
  times?: "all" | "recorded";
}

export async function* gunzippedIfNeeded(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const start = await readHead(source, 4);
  const [{ head }, whole] = [start, rejoined(start)];
  if (Buffer.from(head).toString("latin1", 0, 4) === "PK\x03\x04")
    throw new ProctorError("bad_archive", "This is a zip file. Send a tar archive, plain or gzip.");
  const isGzip = head[0] === 0x1f && head[1] === 0x8b;
  // A failure of the source reaches the reader through the last stream.
  try {
    yield* isGzip ? connect(whole, createGunzip(), () => {}) : whole;
  } catch (cause) {
    throw codeOf(cause)?.startsWith("Z_") ? notWhole(cause) : cause;
  }
}

/** Reads an untrusted tar, plain or gzip, into memory. Nothing is written to this machine's disk. */
export async function readArchive(
  source: AsyncIterable<Uint8Array>,
  limits: TreeLimits,
  { times }: ReadOptions = {},
): Promise<Tree> {
  const tooLarge = () =>
    new ProctorError("too_large", `The archive is over the limit of ${formatTreeLimits(limits)}.`);
  const entries = new Map<string, Entry>();
  const archive = extract();

  // Headers and padding are bounded too, or a small gzip could expand without end.
  async function* bounded(chunks: AsyncIterable<Uint8Array>) {
    let room = limits.bytes + (limits.files + 128) * 8 * KiB;
    for await (const chunk of chunks) {
      room -= chunk.length;
      if (room < 0) throw tooLarge();
      yield chunk;
    }
  }
  const collect = async () => {
    let [files, bytes] = [0, 0];
    for await (const stream of archive) {
      const isRoot = pathOf(stream.header.name) === "";
      if (bytes + stream.header.size > limits.bytes) throw tooLarge();
      // The parser never ends the stream of a folder that claims to have content.
      if (stream.header.type === "directory" && stream.header.size !== 0)
        throw refuse(stream.header.name, "is damaged");
      const entry = entryOf(stream.header, await allBytes(stream as AsyncIterable<Buffer>), entries);
      if (isRoot) continue;
      bytes += entry.type === "file" ? entry.size : 0;
      if (++files > limits.files || bytes > limits.bytes) throw tooLarge();
      const modified = timeOf(stream.header, times);
      entries.set(
        entry.path,
        entry.type === "file" && modified !== undefined ? { ...entry, modified } : entry,
      );
    }
  };

  const outcomes = await Promise.allSettled([
    collect(),
    pipeline(gunzippedIfNeeded(source), bounded, archive as unknown as NodeJS.WritableStream),
  ]);
  const errors = outcomes.flatMap((outcome) => (outcome.status === "rejected" ? [outcome.reason] : []));
  if (errors.length > 0) {
    const known = errors.find((error) => error instanceof ProctorError);
    throw known ?? notWhole(errors[0]);
  }

  for (const { path, type } of entries.values()) {
    const blocker = ancestorsOf(path).find((folder) => (entries.get(folder)?.type ?? "folder") !== "folder");
    if (blocker && type !== "deleted") throw refuse(path, `lies behind ${blocker}, which is not a folder`);
  }
  return sorted([...entries.values()]);
}
