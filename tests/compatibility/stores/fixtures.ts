import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { brotliCompressSync, brotliDecompressSync } from "node:zlib";
import { RELEASES } from "../checkout.js";

export type Database = "sqlite" | "postgres";
/** The files of a store's folder, or a dump, with `report.json`. */
export type Fixture = Record<string, Buffer>;

/** Each recorded store, as its release and its database. */
export const recordedStores = () =>
  readdirSync(RELEASES).flatMap((release) =>
    readdirSync(join(RELEASES, release))
      .filter((name) => name === "sqlite" || name === "postgres")
      .map((database) => [release, database] as [string, Database]),
  );

export function writeFixture(release: string, database: Database, files: Fixture): void {
  const folder = join(RELEASES, release, database);
  mkdirSync(folder, { recursive: true });
  for (const [name, bytes] of Object.entries(files))
    writeFileSync(join(folder, `${name}.br`), brotliCompressSync(bytes));
}

export function readFixture(release: string, database: Database): Fixture {
  const folder = join(RELEASES, release, database);
  const read = (name: string) => brotliDecompressSync(readFileSync(join(folder, name)));
  return Object.fromEntries(readdirSync(folder).map((name) => [name.replace(/\.br$/, ""), read(name)]));
}
