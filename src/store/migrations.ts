import { type Kysely, sql } from "kysely";
import { ProctorError } from "../errors.js";
import type { Tables } from "./tables.js";

type Migration = (db: Kysely<Tables>) => Promise<void>;

const createTables: Migration = async ({ schema }) => {
  await schema
    .createTable("tasks")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("name", "text", (column) => column.notNull())
    .addColumn("created_at", "text", (column) => column.notNull())
    .addColumn("archive", "blob", (column) => column.notNull())
    .execute();
  await schema
    .createTable("runs")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("request_key", "text", (column) => column.unique())
    .addColumn("cancelled", "integer", (column) => column.notNull())
    .addColumn("owner", "text")
    .addColumn("seen_at", "text", (column) => column.notNull())
    .addColumn("created_at", "text", (column) => column.notNull())
    .addColumn("finished_at", "text")
    .addColumn("spec_json", "text", (column) => column.notNull())
    .execute();
  await schema
    .createTable("rollouts")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("run_id", "text", (column) => column.notNull().references("runs.id"))
    .addColumn("position", "integer", (column) => column.notNull())
    .addColumn("task", "text", (column) => column.notNull())
    .addColumn("task_id", "text", (column) => column.notNull())
    .addColumn("status", "text", (column) => column.notNull())
    .addColumn("score", "double precision")
    .addColumn("result_json", "text", (column) => column.notNull())
    .addUniqueConstraint("rollouts_of_run", ["run_id", "position"])
    .execute();
  await schema
    .createTable("trees")
    .addColumn("id", "text", (column) => column.primaryKey())
    .addColumn("used_at", "text", (column) => column.notNull())
    .addColumn("archive", "blob", (column) => column.notNull())
    .execute();
  await schema
    .createTable("attempts")
    .addColumn("position", "integer", (column) => column.primaryKey().autoIncrement())
    .addColumn("id", "text", (column) => column.notNull().unique())
    .addColumn("run_id", "text", (column) => column.references("runs.id"))
    .addColumn("team", "text", (column) => column.notNull())
    .addColumn("subject", "text", (column) => column.notNull())
    .addColumn("task_id", "text", (column) => column.notNull())
    .addColumn("rank", "double precision")
    .addColumn("record_json", "text", (column) => column.notNull())
    .execute();
  for (const column of ["run_id", "team", "subject"]) {
    await schema.createIndex(`attempts_by_${column}`).on("attempts").column(column).execute();
  }
  await schema
    .createTable("shared_items")
    .addColumn("team", "text", (column) => column.notNull())
    .addColumn("kind", "text", (column) => column.notNull())
    .addColumn("name", "text", (column) => column.notNull())
    .addColumn("creator", "text", (column) => column.notNull())
    .addColumn("tree", "text", (column) => column.notNull().references("trees.id"))
    .addColumn("created_at", "text", (column) => column.notNull())
    .addPrimaryKeyConstraint("shared_item", ["team", "kind", "name"])
    .execute();
  await schema
    .createTable("environments")
    .addColumn("name", "text", (column) => column.primaryKey())
    .addColumn("settings_json", "text", (column) => column.notNull())
    .execute();
  await schema
    .createTable("events")
    .addColumn("id", "integer", (column) => column.primaryKey().autoIncrement())
    .addColumn("subject", "text", (column) => column.notNull())
    .addColumn("type", "text", (column) => column.notNull())
    .addColumn("data_json", "text", (column) => column.notNull())
    .addColumn("at", "text", (column) => column.notNull())
    .execute();
  await schema.createIndex("events_of_subject").on("events").columns(["subject", "id"]).execute();
};

/** The schema's version is how many of these a store has had. Add to the end; never change one. */
export const MIGRATIONS: readonly Migration[] = [createTables];

/** Brings a store up to date, all or nothing, while other processes wait their turn. */
export function migrate(store: Kysely<Tables>, migrations = MIGRATIONS): Promise<void> {
  return store.connection().execute(async (db) => {
    await sql`begin immediate`.execute(db);
    try {
      await sql`create table if not exists schema_version (version integer primary key)`.execute(db);
      const { length: version } = await db.selectFrom("schema_version").select("version").execute();
      if (version > migrations.length) {
        const message = `its schema is version ${version}, and this Proctor knows ${migrations.length}. Upgrade Proctor`;
        throw new ProctorError("store_failed", message);
      }
      for (const [index, migration] of migrations.entries()) {
        if (index < version) continue;
        await migration(db);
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
