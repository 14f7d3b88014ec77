import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { type InsertObject, Kysely, type SqliteDatabase, SqliteDialect } from "kysely";
import Database from "libsql";
import type { Host } from "../engine/host.js";
import { messageOf, ProctorError } from "../errors.js";
import { STORE_FILE } from "../tree/scan-folder.js";
import { migrate } from "./migrations.js";
import type { Tables } from "./tables.js";

export type Db = Kysely<Tables>;

/** Runs first in a transaction, and throws if the writer has lost its right to write. */
export type Guard = (db: Db) => Promise<void>;

/** The database took a transaction back, or lost it with the connection. It can be done again. */
export class Undone extends Error {}

const TRANSACTION_TRIES = 10;

export const now = (): string => new Date().toISOString();

/** It holds private files and the token, so it is neither for other users nor for git. */
export function makeDataFolder(folder: string): void {
  if (mkdirSync(folder, { recursive: true, mode: 0o700 })) writeFileSync(join(folder, ".gitignore"), "*\n");
}

/** Opens the SQLite file in a folder, making both if need be. */
export async function openDatabase(folder: string): Promise<Db> {
  const file = join(folder, STORE_FILE);
  let db: Db | undefined;
  try {
    makeDataFolder(folder);
    // Never one that exists: closing a file drops every lock that this process has on it.
    if (!existsSync(file)) writeFileSync(file, "", { flag: "a", mode: 0o600 });
    const database = new Database(file);
    database.exec("pragma busy_timeout = 30000; pragma journal_mode = wal; pragma synchronous = normal");
    database.exec("pragma foreign_keys = on; pragma cache_size = -16000");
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

/** All or nothing, and once. `work` may be called again, so it must change nothing but the database. */
export function transact<T>(db: Db, work: (db: Db) => Promise<T>): Promise<T> {
  const attempt = (tries: number): Promise<T> =>
    db
      .transaction()
      .execute(work)
      .catch((error) => (error instanceof Undone && tries > 1 ? attempt(tries - 1) : Promise.reject(error)));
  return written(attempt(TRANSACTION_TRIES));
}

export function dataFolder({ env }: Host): string {
  return resolve(env.PROCTOR_DATA || ".proctor");
}
