import { type Kysely, sql } from "kysely";
import { ProctorError } from "../errors.js";
import { addCost } from "./migrations/add-cost.js";
import { addFleet } from "./migrations/add-fleet.js";
import { addSnapshots } from "./migrations/add-snapshots.js";
import { createTables } from "./migrations/create-tables.js";
import type { Dialect, Migration } from "./migrations/types.js";
import { POSTGRES_SCHEMA, type Tables } from "./tables.js";

const BEGIN = {
  sqlite: ["begin immediate"],
  postgres: [
    "begin",
    "select pg_advisory_xact_lock(hashtext('proctor.migrations'))",
    `create schema if not exists ${POSTGRES_SCHEMA}`,
  ],
};

/** The schema's version is how many of these a store has had. Add to the end; never change one. */
export const MIGRATIONS: readonly Migration[] = [createTables, addFleet, addSnapshots, addCost];

/** Brings a store up to date, all or nothing, while other processes wait their turn. */
export function migrate(
  store: Kysely<Tables>,
  migrations = MIGRATIONS,
  dialect: Dialect = "sqlite",
): Promise<void> {
  return store.connection().execute(async (db) => {
    try {
      for (const statement of BEGIN[dialect]) await sql.raw(statement).execute(db);
      await db.schema
        .createTable("schema_version")
        .ifNotExists()
        .addColumn("version", "integer", (column) => column.primaryKey())
        .execute();
      const { length: version } = await db.selectFrom("schema_version").select("version").execute();
      if (version > migrations.length) {
        const message = `its schema is version ${version}, and this Proctor knows ${migrations.length}. Upgrade Proctor`;
        throw new ProctorError("store_failed", message);
      }
      for (const [index, migration] of migrations.entries()) {
        if (index < version) continue;
        await migration(db, dialect);
        await db
          .insertInto("schema_version")
          .values({ version: index + 1 })
          .execute();
      }
      await sql`commit`.execute(db);
    } catch (error) {
      await sql`rollback`.execute(db).catch(() => {});
      throw error;
    }
  });
}
