import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { expect, test } from "vitest";
import { Store } from "../../src/store/store.js";
import { cli } from "../support/cli.js";
import { openCluster } from "../support/fleet.js";
import { folderOf } from "../support/folders.js";
import { freePort, query } from "../support/postgres.js";

const cluster = await openCluster();
const url = await cluster.database();
const changed = (changes: object) => Object.assign(new URL(url), changes).href;
const open = (databaseUrl: string, options = {}) => Store.open(folderOf(), { databaseUrl, ...options });

test.each([
  ["no URL", "db.example:5432", "must look like postgres://"],
  ["another scheme", changed({}).replace("postgres", "mysql"), "must look like postgres://"],
  ["a wrong password", changed({ password: "hunter2" }), "password authentication failed"],
  ["a wrong database", changed({ pathname: "/absent" }), 'database "absent" does not exist'],
  ["a wrong port", changed({ port: String(await freePort()) }), "ECONNREFUSED"],
])("%s is a clear error that shows no password", async (_name, PROCTOR_DATABASE_URL, words) => {
  const { code, stderr } = await cli(["serve", "--port", "0"], { env: { PROCTOR_DATABASE_URL } });
  expect([code > 0, stderr.trim().split("\n")]).toEqual([true, [expect.stringContaining(words)]]);
  expect(stderr).toContain("PROCTOR_DATABASE_URL");
  expect(stderr).not.toMatch(new RegExp(`hunter2|${new URL(url).password}`));
});

test("a store from a later Proctor is refused", async () => {
  const later = await cluster.database();
  await (await open(later)).close();
  await query(later, "insert into proctor.schema_version values (99)");
  await expect(open(later)).rejects.toThrow("Upgrade Proctor");
});

test("a write waits for a database that has crashed, or fails clearly when its patience ends", async () => {
  const lines = [];
  const [patient, hasty] = [
    await open(url, { log: (line) => lines.push(line) }),
    await open(url, { patience: 0 }),
  ];
  await cluster.stop();
  const writing = patient.runs.create("run", {}, []);
  await expect(hasty.runs.list({})).rejects.toMatchObject({
    code: "store_failed",
    message: expect.stringContaining("does not answer"),
  });
  await cluster.start();
  expect([await writing, (await hasty.runs.list({})).items.length]).toEqual([true, 1]);
  expect(lines).toEqual([expect.stringContaining("Waiting for it"), "The database is back."]);
  await Promise.all([patient.close(), hasty.close()]);
});

test.each(["before", "after"])("a connection that is cut just %s a commit writes once", async (when) => {
  let cuts = 0;
  const relay = createServer((ours) => {
    const theirs = connect(cluster.port, "127.0.0.1").on("error", () => {});
    theirs.pipe(ours.on("error", () => {}).on("close", () => theirs.end()));
    ours.on("data", (bytes) => {
      const isCut = cuts > 0 && bytes.includes("commit\0");
      if (!isCut || when === "after") theirs.write(bytes);
      if (!isCut) return;
      cuts--;
      ours.destroy();
    });
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  const store = await open(changed({ port: String(relay.address().port) }));
  cuts = 1;
  store.trace.add(when, "note");
  await store.trace.flush();
  expect([cuts, (await store.trace.of(when)).length]).toEqual([0, 1]);
  await store.close();
  relay.close();
});

test("a connection that goes silent is replaced, a database that stays silent fails, and a slow query does neither", async () => {
  const sockets: Socket[] = [];
  let isSilent = false;
  const relay = createServer((ours) => {
    const theirs = connect(cluster.port, "127.0.0.1");
    for (const socket of [ours, theirs]) sockets.push(socket.on("error", () => {}));
    if (!isSilent) ours.pipe(theirs).pipe(ours);
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  const dropPackets = () => {
    for (const socket of sockets) socket.unpipe();
  };
  const lines = [];
  const store = await open(changed({ port: String(relay.address().port), search: "connect_timeout=2" }), {
    patience: 2,
    log: (line) => lines.push(line),
  });
  await store.postgres.pool.query("select pg_sleep(1.3)");
  dropPackets();
  await store.runs.list({});
  expect(lines).toEqual([expect.stringContaining("silent for 1 s"), "The database is back."]);
  isSilent = true;
  dropPackets();
  await expect(store.runs.list({})).rejects.toMatchObject({ code: "store_failed" });
  await store.close();
  for (const socket of sockets) socket.destroy();
  relay.close();
});
