import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { Kysely, SqliteDialect, sql } from "kysely";
import Database from "libsql";
import { expect, test } from "vitest";
import { openDatabase } from "../../src/store/database.js";
import { MIGRATIONS, migrate } from "../../src/store/migrations.js";
import { Store } from "../../src/store/store.js";
import { cli } from "../support/cli.js";
import { folderOf } from "../support/folders.js";

const versionOf = async (db) => (await db.selectFrom("schema_version").selectAll().execute()).length;

test("a store of the first schema opens whole", async () => {
  const folder = folderOf();
  const db = new Kysely({
    dialect: new SqliteDialect({ database: new Database(join(folder, "proctor.db")) }),
  });
  await migrate(db, MIGRATIONS.slice(0, 1));
  const text = "' \0 \ud800 é";
  const error = { code: "x", blame: "grader", message: text };
  const rests = [
    {
      group: "g",
      variant: { [text]: [text, 0.1] },
      usage: { input: 3, output: 4, cached: 0 },
      feedback: text,
    },
    { group: "g", error, pending: [{ id: text }] },
    {},
  ];
  await db
    .insertInto("runs")
    .values({ id: "run", cancelled: 0, seen_at: "", created_at: "", spec_json: "{}" })
    .execute();
  for (const [position, rest] of rests.entries()) {
    const row = { id: `r${position}`, run_id: "run", position, task: "t", task_id: "i", status: "failed" };
    await db
      .insertInto("rollouts")
      .values({ ...row, score: 0.5, result_json: JSON.stringify(rest) })
      .execute();
  }
  await db.destroy();

  const store = await Store.open(folder);
  expect((await store.runs.rollouts("run", { limit: 9 })).items).toEqual(
    rests.map((rest, n) => ({ id: `r${n}`, task: "t", taskId: "i", status: "failed", score: 0.5, ...rest })),
  );
  expect((await store.runs.briefs("run")).map(({ tokens, blame }) => [tokens, blame])).toEqual([
    [7, undefined],
    [0, "grader"],
    [0, undefined],
  ]);
  await store.close();
});

test("a new store's file is its user's alone", async () => {
  const folder = join(folderOf(), "new");
  await (await Store.open(folder)).close();
  expect(statSync(join(folder, "proctor.db")).mode & 0o777).toBe(0o600);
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

test("a process that opens its store twice still sees what other processes write", async () => {
  const cwd = folderOf();
  const stores = [await Store.open(join(cwd, ".proctor")), await Store.open(join(cwd, ".proctor"))];
  for (const [count, name] of ["a", "b"].entries()) {
    await cli(["token", "create", name], { cwd });
    for (const store of stores) expect(await store.tokens.list()).toHaveLength(count + 1);
  }
  for (const store of stores) await store.close();
});

test("a damaged page is the store's failure, and no bug", async () => {
  const folder = folderOf();
  const db = await openDatabase(folder);
  const { rows } = await sql`select rootpage from sqlite_master where tbl_name = 'runs'`.execute(db);
  await sql`pragma wal_checkpoint(truncate)`.execute(db);
  const bytes = readFileSync(join(folder, "proctor.db"));
  await db.destroy();
  for (const { rootpage } of rows) bytes.fill(0xff, (rootpage - 1) * 4096, rootpage * 4096);
  const { stderr } = await cli(["runs"], { cwd: folderOf({ ".proctor/proctor.db": bytes }) });
  expect(stderr).toContain("(proctor.db in the data folder) is damaged");
  expect(stderr).not.toMatch(/^ +at /m);
});
