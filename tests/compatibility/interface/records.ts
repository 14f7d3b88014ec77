import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { RELEASES } from "../checkout.js";

// A record has one JSON value on each line, so that it can be searched. Shape `#12` is on line 13.

const fileOf = (release: string, part: string) => join(RELEASES, release, "interface", `${part}.jsonl`);

/** The releases whose interface was recorded. */
export const recordedReleases = () =>
  readdirSync(RELEASES).filter((release) => readdirSync(join(RELEASES, release)).includes("interface"));

export function writeRecord(release: string, part: string, values: unknown[]): void {
  mkdirSync(join(RELEASES, release, "interface"), { recursive: true });
  writeFileSync(fileOf(release, part), values.map((value) => `${JSON.stringify(value)}\n`).join(""));
}

export const readRecord = (release: string, part: string) =>
  readFileSync(fileOf(release, part), "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
