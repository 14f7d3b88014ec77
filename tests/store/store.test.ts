import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { sql } from "kysely";
import { expect, test } from "vitest";
import { openDatabase } from "../../src/store/database.js";
import { MIGRATIONS, migrate } from "../../src/store/migrations.js";
import { Store } from "../../src/store/store.js";
import { fileOf } from "../../src/task/tree.js";
import { folderOf } from "../support/folders.js";

const versionOf = async (db) => (await db.selectFrom("schema_version").selectAll().execute()).length;

test("what is stored reads back whole after reopening, whatever text it holds", async () => {
  const folder = join(folderOf(), "new");
  const text = "'); drop table runs; -- \0 \ud800 é";
  const rollouts = Array.from({ length: 1200 }, (_, index) => ({
    ...{ id: `r${index}`, task: "'; --", taskId: "t", status: "success" },
    ...{ score: index / 7, feedback: text },
  }));
  const changes = [{ type: "deleted", path: "a" }, fileOf("b", Buffer.of(0, 255))];
  const first = await Store.open(folder);
  await first.runs.create("run", {}, rollouts);
  const submission = await first.trees.save(changes);
  expect(await first.trees.save(changes)).toBe(submission);
  const attempt = {
    ...{ id: "attempt-a", task: "t", taskId: "t", team: "team", subject: "r0", direction: "maximize" },
    submission,
    answer: text,
    message: text,
    createdAt: "2026",
    score: 0.1,
  };
  await first.attempts.add(attempt);
  first.trace.add("r0", "note", { text });
  await first.close();

  const second = await Store.open(folder);
  expect((await second.runs.rollouts("run", { limit: 2000 })).items).toEqual(rollouts);
  expect(await second.trees.get(submission)).toEqual(changes);
  expect(await second.attempts.find("a")).toEqual(attempt);
  expect(await second.trace.of("r0")).toMatchObject([{ type: "note", data: { text } }]);
  expect(statSync(join(folder, "proctor.db")).mode & 0o777).toBe(0o600);
  await second.close();
});

test("a later migration runs once, and one that fails changes nothing", async () => {
  const db = await openDatabase(folderOf());
  const addTable = (db) => sql`create table added (x)`.execute(db);
  await expect(
    migrate(db, [...MIGRATIONS, addTable, () => Promise.reject(new Error("cut"))]),
  ).rejects.toThrow("cut");
  expect(await versionOf(db)).toBe(MIGRATIONS.length);
  await migrate(db, [...MIGRATIONS, addTable]);
  await migrate(db, [...MIGRATIONS, addTable]);
  expect(await versionOf(db)).toBe(MIGRATIONS.length + 1);
  await db.destroy();
});

test("a store from a later Proctor is refused", async () => {
  const folder = folderOf();
  const db = await openDatabase(folder);
  await migrate(db, [...MIGRATIONS, async () => {}]);
  await db.destroy();
  await expect(Store.open(folder)).rejects.toThrow("Upgrade Proctor");
});

test("a file that is no store is named, and left as it is", async () => {
  const content = "not a database ".repeat(100);
  const folder = folderOf({ "proctor.db": content });
  await expect(Store.open(folder)).rejects.toThrow(/Could not open the store .*proctor.db/);
  expect(readFileSync(join(folder, "proctor.db"), "utf8")).toBe(content);
});
