import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { LIMITS } from "../limits.js";
import { packTree } from "../task/pack-tree.js";
import { readArchive } from "../task/read-archive.js";
import type { Tree } from "../task/tree.js";

export async function blobOf(tree: Tree): Promise<Buffer> {
  return promisify(gzip)(await buffer(packTree(tree)), { level: 1 });
}

export function treeOf(blob: Uint8Array): Promise<Tree> {
  return readArchive(Readable.from([Buffer.from(blob)]), LIMITS.taskFolder);
}
