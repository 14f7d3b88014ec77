import { lstat, mkdir, rm, stat, symlink, writeFile } from "node:fs/promises";
import { join, posix } from "node:path";
import { PassThrough, pipeline, type Readable } from "node:stream";
import tarFs from "tar-fs";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { readArchive } from "./read-archive.js";
import { completed, contentOf, sorted } from "./tree.js";

/** A tar of all the files, folders and links in a folder of this machine. */
export async function packFolder(folder: string): Promise<Readable> {
  if (!(await stat(folder).catch(() => undefined))?.isDirectory())
    throw new ProctorError("bad_request", `${folder} is not a folder.`);
  return pipeline(tarFs.pack(`${folder}/`, { strict: false }), new PassThrough(), () => {});
}

/** Only a link that goes down from its own folder is sure to stay inside, however it is chained to others. */
const goesDown = (target: string) => !posix.isAbsolute(target) && !target.split(/[/\\]/).includes("..");

/**
 * Lays an untrusted tar over a folder of this machine. It writes through no link, and creates none that could lead
 * outside. It returns the paths of the links that it left out.
 */
export async function unpackFolder(archive: AsyncIterable<Uint8Array>, folder: string): Promise<string[]> {
  const tree = sorted(completed(await readArchive(archive, LIMITS.upload)));
  const leftOut: string[] = [];
  await mkdir(folder, { recursive: true });
  // Each folder comes before its entries, so it is a real folder by the time that they are written.
  for (const entry of tree) {
    if (entry.type === "deleted") continue;
    if (entry.type === "link" && !goesDown(entry.target)) {
      leftOut.push(entry.path);
      continue;
    }
    const path = join(folder, entry.path);
    if ((await lstat(path).catch(() => undefined))?.isDirectory()) {
      if (entry.type === "folder") continue;
      throw new ProctorError("conflict", `${path} is a folder, so it cannot be replaced by a ${entry.type}.`);
    }
    await rm(path, { force: true });
    if (entry.type === "folder") await mkdir(path);
    else if (entry.type === "link") await symlink(entry.target, path);
    else await writeFile(path, await contentOf(entry), { flag: "wx", mode: (entry.mode & 0o755) | 0o600 });
  }
  return leftOut;
}
