import { key, type Migration, required, TYPES } from "./types.js";

export const addSnapshots: Migration = async ({ schema }, dialect) => {
  const { text, blob } = TYPES[dialect];
  await schema
    .createTable("snapshots")
    .addColumn("id", text, key)
    .addColumn("owner", text, required)
    .addColumn("name", text)
    .addColumn("created_at", text, required)
    .addColumn("record_json", text)
    .addUniqueConstraint("snapshot_name", ["owner", "name"])
    .execute();
  await schema
    .createTable("snapshot_parts")
    .addColumn("snapshot", text, required)
    .addColumn("position", "integer", required)
    .addColumn("content", blob, required)
    .addPrimaryKeyConstraint("snapshot_part", ["snapshot", "position"])
    .execute();
};
