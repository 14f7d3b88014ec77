import { mkdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { type InsertObject, Kysely, type SqliteDatabase, SqliteDialect } from "kysely";
import Database from "libsql";
import type { Host } from "../engine/host.js";
import { messageOf, ProctorError } from "../errors.js";
import { STORE_FILE } from "../task/scan-folder.js";
import { migrate } from "./migrations.js";
import type { Tables } from "./tables.js";

export type Db = Kysely<Tables>;

/** Opens the SQLite file in a folder, making both if need be. */
export async function openDatabase(folder: string): Promise<Db> {
  const file = join(folder, STORE_FILE);
  let db: Db | undefined;
  try {
    // It holds private files and the token, so it is neither for other users nor for git.
    if (mkdirSync(folder, { recursive: true, mode: 0o700 })) writeFileSync(join(folder, ".gitignore"), "*\n");
    writeFileSync(file, "", { flag: "a", mode: 0o600 });
    const database = new Database(file);
    database.exec("pragma busy_timeout = 30000; pragma journal_mode = wal; pragma synchronous = normal");
    database.exec("pragma foreign_keys = on");
    db = new Kysely<Tables>({
      dialect: new SqliteDialect({ database: database as unknown as SqliteDatabase }),
    });
    await migrate(db);
    return db;
  } catch (cause) {
    await db?.destroy();
    throw new ProctorError("store_failed", `Could not open the store ${file}: ${messageOf(cause)}.`, {
      cause,
    });
  }
}

/** In several statements, as one may have only so many parameters. */
export async function insertAll<T extends keyof Tables>(
  db: Db,
  table: T,
  rows: InsertObject<Tables, T>[],
): Promise<void> {
  for (let start = 0; start < rows.length; start += 500) {
    await db
      .insertInto(table)
      .values(rows.slice(start, start + 500))
      .execute();
  }
}

export async function written<T>(query: Promise<T>): Promise<T> {
  try {
    return await query;
  } catch (cause) {
    if (cause instanceof ProctorError) throw cause;
    throw new ProctorError("store_failed", `Could not write to the store: ${messageOf(cause)}.`, { cause });
  }
}

export function dataFolder({ env }: Host): string {
  return resolve(env.PROCTOR_DATA || ".proctor");
}
