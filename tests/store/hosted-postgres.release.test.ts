import { execFile } from "node:child_process";
import { chmodSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, expect, test, vi } from "vitest";
import { Store } from "../../src/store/store.js";
import { startScript } from "../support/debian-programs.js";
import { folderOf } from "../support/folders.js";
import { installPrograms, run } from "../support/host-tools.js";
import { freePort, query, startPostgres } from "../support/postgres.js";

await installPrograms({ openssl: "openssl", psql: "postgresql-client" });
const keys = folderOf();
vi.stubEnv("HOME", keys);
const pem = (name: string) => join(keys, name);
for (const [name, signer] of [
  ["authority"],
  ["stranger"],
  ["localhost", "authority"],
  ["certified", "authority"],
]) {
  const key = [
    "-newkey",
    "ec",
    "-pkeyopt",
    "ec_paramgen_curve:P-256",
    "-nodes",
    "-keyout",
    pem(`${name}.key`),
  ];
  const signed = signer
    ? ["-CA", pem(signer), "-CAkey", pem(`${signer}.key`), "-addext", `subjectAltName=DNS:${name}`]
    : [];
  await run("openssl", "req", "-x509", "-subj", `/CN=${name}`, ...key, ...signed, "-out", pem(name));
  chmodSync(pem(`${name}.key`), 0o600);
}

// Like a hosted database, it has a certificate from a private authority. Its own databases accept only TLS.
const hosted = await startPostgres({
  "server.crt": readFileSync(pem("localhost"), "utf8"),
  "server.key": readFileSync(pem("localhost.key"), "utf8"),
  "root.crt": readFileSync(pem("authority"), "utf8"),
  "postgresql.auto.conf": "ssl = on\nssl_ca_file = 'root.crt'\n",
  "pg_hba.conf":
    "hostssl all certified all cert\nhostssl all all all scram-sha-256\nhost postgres all all scram-sha-256\n",
});
const plain = await startPostgres();
afterAll(() => Promise.all([hosted, plain].map((each) => each[Symbol.asyncDispose]())));
const [url, plainUrl] = [await hosted.database(), await plain.database()];
const { password, pathname } = new URL(url);
await query(`${url}?sslmode=no-verify`, "create role certified superuser login");
const byName = url.replace("127.0.0.1", "localhost");
const open = (databaseUrl: string) => Store.open(folderOf(), { databaseUrl });

test.each([
  ["no sslmode", url, true],
  ["allow", `${url}?sslmode=allow`, true],
  ["disable", `${url}?sslmode=disable`, false],
  ["require", `${url}?sslmode=require`, true],
  ["require, with channel binding", `${url}?sslmode=require&channel_binding=require`, true],
  ["require, with another root", `${url}?sslmode=require&sslrootcert=${pem("stranger")}`, false],
  ["require, without TLS", `${plainUrl}?sslmode=require`, false],
  ["prefer, without TLS", `${plainUrl}?sslmode=prefer`, true],
  ["verify-ca", `${url}?sslmode=verify-ca&sslrootcert=${pem("authority")}`, true],
  ["verify-full", `${byName}?sslmode=verify-full&sslrootcert=${pem("authority")}`, true],
  ["verify-full, by another name", `${url}?sslmode=verify-full&sslrootcert=${pem("authority")}`, false],
  ["verify-full, without a root", `${byName}?sslmode=verify-full`, false],
  ["hostaddr", `${byName}?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=${pem("authority")}`, true],
  [
    "a client's certificate",
    `postgres://certified@localhost:${hosted.port}${pathname}?sslcert=${pem("certified")}&sslkey=${pem("certified.key")}`,
    true,
  ],
  [
    "parameters alone",
    `postgresql://?host=127.0.0.1&port=${hosted.port}&user=proctor&password=${password}&dbname=${pathname.slice(1)}`,
    true,
  ],
  ["a first host that is down", url.replace("@", `@127.0.0.1:${await freePort()},`), true],
])("a URL with %s works exactly if it works in psql", async (_, databaseUrl, works) => {
  const outcomes = await Promise.allSettled([
    promisify(execFile)("psql", ["--no-password", "-c", "select 1", databaseUrl]),
    open(databaseUrl).then((store) => store.runs.list({}).finally(() => store.close())),
  ]);
  const reasons = outcomes.map((outcome) => outcome.reason?.message).join("\n");
  expect(
    outcomes.map(({ status }) => status === "fulfilled"),
    reasons,
  ).toEqual([works, works]);
});

test("with several hosts, the store moves to the next one when the first stops", async () => {
  await using first = await startPostgres();
  const firstUrl = await first.database();
  await query(firstUrl, `alter role proctor password '${new URL(plainUrl).password}'`);
  await (await open(plainUrl)).close();
  const store = await open(plainUrl.replace("@", `@127.0.0.1:${first.port},`));
  await first.stop();
  await store.runs.create("moved", {}, []);
  await store.close();
  expect(await query(plainUrl, "select id from proctor.runs")).toEqual([{ id: "moved" }]);
});

test.each([
  ["session", ""],
  ["transaction", "options,search_path,idle_in_transaction_session_timeout"],
])("PgBouncer in %s mode, told to ignore %j, is refused with the reason", async (mode, ignored) => {
  const port = await freePort();
  const settings = [
    ...["[databases]", `* = host=127.0.0.1 port=${plain.port}`, "[pgbouncer]", "listen_addr = 127.0.0.1"],
    ...[`listen_port = ${port}`, "unix_socket_dir =", "auth_type = scram-sha-256", "auth_file = /run/users"],
    ...[`pool_mode = ${mode}`, `ignore_startup_parameters = ${ignored}`],
  ];
  await using pooler = await startScript(
    `echo '"proctor" "${new URL(plainUrl).password}"' > /run/users
    echo '${settings.join("\n")}' > /run/pgbouncer.ini
    exec pgbouncer -u nobody /run/pgbouncer.ini`,
  );
  const pooled = plainUrl.replace(`:${plain.port}/`, `:${port}/`);
  await pooler.until(() => query(pooled, "select 1"));
  await expect(open(pooled)).rejects.toThrow(/PgBouncer.*use the database's direct address/);
});
