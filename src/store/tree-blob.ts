import { Readable } from "node:stream";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { sql } from "kysely";
import { allBytes } from "../bytes.js";
import { LIMITS, MiB } from "../limits.js";
import { packTree } from "../tree/pack-tree.js";
import { readArchive } from "../tree/read-archive.js";
import type { Tree } from "../tree/tree.js";
import type { Db } from "./database.js";

export async function blobOf(tree: Tree): Promise<Buffer> {
  return promisify(gzip)(await allBytes(packTree(tree)), { level: 1 });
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
