import { readdirSync, readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { chunksOf } from "../../src/bytes.js";
import { ProctorError } from "../../src/errors.js";
import { unpackFolder } from "../../src/tree/copy-folder.js";
import { folderOf, tarOf } from "../support/folders.js";

const path = fc
  .array(fc.constantFrom("a", "b", "old", "..", "outside", "."), { minLength: 1, maxLength: 3 })
  .map((parts) => parts.join("/"));
const entry = fc.oneof(
  fc.record({ name: path, content: fc.constant("hostile") }),
  fc.record({ name: path, type: fc.constant("directory") }),
  fc.record({ name: path, type: fc.constantFrom("symlink", "link"), linkname: path }),
);

test("no archive writes outside the folder, even through a link that was there before", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(entry, { maxLength: 4 }), async (entries) => {
      const root = realpathSync(folderOf({ "outside/a": "safe", "target/old": { link: "../outside" } }));
      await unpackFolder(chunksOf(await tarOf(...entries)), join(root, "target")).catch((error) => {
        if (!(error instanceof ProctorError)) throw error;
      });
      expect([
        readdirSync(root),
        readdirSync(join(root, "outside")),
        readFileSync(join(root, "outside/a"), "utf8"),
      ]).toEqual([["outside", "target"], ["a"], "safe"]);
    }),
    { numRuns: 100 },
  );
});
