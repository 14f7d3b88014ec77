import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { sql } from "kysely";
import { allBytes } from "../bytes.js";
import { KiB, LIMITS, MiB } from "../limits.js";
import { packTree } from "../tree/pack-tree.js";
import { readArchive } from "../tree/read-archive.js";
import type { Tree } from "../tree/tree.js";
import type { Db } from "./database.js";

/** The tar is compressed as it is made, so only the result is held in memory. */
export function blobOf(tree: Tree): Promise<Buffer> {
  return pipeline(packTree(tree), createGzip({ level: 1, chunkSize: 256 * KiB }), allBytes);
}

/** Postgres sends bytes as text, and a string of Node's cannot hold the largest archives. */
const SLICE = 16 * MiB;

/** Nothing if there is no such row. */
export async function readTree(db: Db, table: "tasks" | "trees", id: string): Promise<Tree | undefined> {
  const slices: Buffer[] = [];
  do {
    const slice = sql<Uint8Array>`substr(archive, ${sql.lit(slices.length * SLICE + 1)}, ${sql.lit(SLICE)})`;
    const row = await db.selectFrom(table).select(slice.as("slice")).where("id", "=", id).executeTakeFirst();
    if (!row) return undefined;
    slices.push(Buffer.from(row.slice));
  } while (slices.at(-1)?.length === SLICE);
  return readArchive(Readable.from(slices), LIMITS.taskFolder, { times: "recorded" });
}
