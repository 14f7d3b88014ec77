import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { LIMITS } from "../../src/limits.js";
import { blobOf } from "../../src/store/tree-blob.js";
import { readArchive } from "../../src/tree/read-archive.js";
import { fileOf, hashTree } from "../../src/tree/tree.js";

const NOON = 1_600_000_000;
const writtenAt = (a: number, b: number) => [
  { ...fileOf("a", ""), modified: a },
  { ...fileOf("b", ""), modified: b },
];

test("a stored tree keeps the times that it has, and gains none", async () => {
  const tree = [...writtenAt(NOON + 0.000_001, NOON), fileOf("undated", "")];
  const read = await readArchive(Readable.from([await blobOf(tree)]), LIMITS.upload, { times: "recorded" });
  expect(read).toStrictEqual(tree);
});

test("equal files are one tree unless they were written in another order or on another day", () => {
  const id = hashTree(writtenAt(NOON, NOON + 1));
  expect(hashTree(writtenAt(NOON + 60, NOON + 62))).toBe(id);
  expect(hashTree(writtenAt(NOON + 1, NOON))).not.toBe(id);
  expect(hashTree(writtenAt(0, NOON))).not.toBe(id);
});
