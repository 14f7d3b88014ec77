import { type ChildProcess, execFile, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import pg from "pg";
import { findProgram, thisHost } from "../../src/engine/host.js";
import { onceOnHost } from "../../src/engine/host-lock.js";
import { canInstallPackages, installPackages } from "../../src/engine/system-packages.js";

const DEBIAN = "/usr/lib/postgresql";
/** Postgres refuses to run as root. */
const NOBODY = 65534;

function findBinaries(): string | undefined {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort().reverse() : [];
  const initdb = [
    ...versions.map((version) => join(DEBIAN, version, "bin/initdb")),
    findProgram(thisHost(), "initdb"),
  ];
  const found = initdb.find((path) => path && existsSync(path));
  return found && dirname(found);
}

function binaries(): Promise<string> {
  const host = thisHost();
  return onceOnHost(host, "postgres-package", async () => {
    if (!findBinaries() && canInstallPackages(host))
      await installPackages(host, ["postgresql"], console.error);
    return (
      findBinaries() ??
      Promise.reject(
        new Error(
          "This needs Postgres 13 or later. Install the package postgresql, or put initdb on the PATH.",
        ),
      )
    );
  });
}

export async function freePort(): Promise<number> {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

export interface Cluster extends AsyncDisposable {
  port: number;
  pid(): number | undefined;
  /** The URL of a new, empty database. */
  database(): Promise<string>;
  /** As in a crash: no checkpoint, and no word to the clients. */
  stop(): Promise<void>;
  start(): Promise<void>;
}

export async function query(url: string, text: string): Promise<Record<string, unknown>[]> {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

/** A throwaway Postgres on loopback, with the default settings but for a collation that is not C's. `files` go in its data folder. */
export async function startPostgres(files: Record<string, string> = {}): Promise<Cluster> {
  const [bin, port, password] = [await binaries(), await freePort(), randomBytes(12).toString("hex")];
  const folder = mkdtempSync(join(tmpdir(), "proctor-postgres-"));
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;
  const [data, secret] = [join(folder, "data"), join(folder, "password")];
  writeFileSync(secret, password);
  if (user) for (const path of [folder, secret]) chownSync(path, user.uid, user.gid);
  const options = { ...user, cwd: folder };
  const flags = ["-D", data, "-U", "proctor", "-A", "scram-sha-256", "--pwfile", secret, "--no-sync"];
  await promisify(execFile)(join(bin, "initdb"), [...flags, "-E", "UTF8", "--locale", "C"], options);
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(data, name), text, { mode: 0o600 });
    if (user) chownSync(join(data, name), user.uid, user.gid);
  }
  const urlOf = (name: string) => `postgres://proctor:${password}@127.0.0.1:${port}/${name}`;

  let child: ChildProcess | undefined;
  let databases = 0;
  const start = async () => {
    const args = ["-D", data, "-p", String(port), "-h", "127.0.0.1", "-k", ""];
    child = spawn(join(bin, "postgres"), args, { ...options, stdio: "ignore" });
    for (const end = Date.now() + 60_000; ; await sleep(100)) {
      const error = await query(urlOf("postgres"), "select 1").then(
        () => undefined,
        (error: Error) => error,
      );
      if (!error) return;
      if (Date.now() > end || child.exitCode !== null)
        throw new Error(`Postgres did not start: ${error.message}`);
    }
  };
  const stop = async () => {
    if (child?.exitCode === null && child.kill("SIGQUIT")) await once(child, "exit");
    child = undefined;
  };
  await start();
  return {
    ...{ port, start, stop, pid: () => child?.pid },
    database: async () => {
      const name = `db${++databases}`;
      const locale = "template template0 locale_provider icu icu_locale 'en'";
      // Before version 15 there is no such option.
      await query(urlOf("postgres"), `create database ${name} ${locale}`).catch(() =>
        query(urlOf("postgres"), `create database ${name}`),
      );
      return urlOf(name);
    },
    async [Symbol.asyncDispose]() {
      await stop();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
