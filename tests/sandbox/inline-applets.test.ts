import fc from "fast-check";
import { expect, test } from "vitest";
import { allBytes } from "../../src/bytes.js";
import { packTree } from "../../src/tree/pack-tree.js";
import { readArchive } from "../../src/tree/read-archive.js";
import { completed, fileOf, hashTree } from "../../src/tree/tree.js";
import { openProctor } from "../support/control-plane.js";

const { proctor } = await openProctor();
const sandbox = await proctor.startSandbox({ image: "proctor/base" });
const { files } = sandbox;
/** The guest runs an applet itself only for "0:0". For "root", which is the same user, it starts a process. */
const [INLINE, PROCESS] = [{ user: "0:0" }, { user: "root" }];
const lastPid = async () => Number((await sandbox.exec("echo $$")).stdout);

test("a small applet starts no process, and one over the budget does", async () => {
  await sandbox.exec("echo small > /tmp/small; head -c 300000 /dev/zero > /tmp/large");
  const pidsFor = async (path: string) => {
    const before = await lastPid();
    await files.read(path, INLINE);
    return (await lastPid()) - before - 1;
  };
  expect(await pidsFor("/tmp/small")).toBe(0);
  expect(await pidsFor("/tmp/large")).toBeGreaterThan(0);
});

test("on either side of the budget, unpacking and packing give what a process gives", async () => {
  const size = fc.constantFrom(0, 1, 5000, 47_000, 49_200, 130_000, 270_000);
  const path = fc.constantFrom("a", "b", "a/b", "a/b/c", "c/d");
  const tree = fc
    .tuple(path, size, fc.constantFrom(0, 1, 300))
    .map(([name, bytes, more]) =>
      completed([
        fileOf(name, Buffer.alloc(bytes, name)),
        ...Array.from({ length: more }, (_, index) => fileOf(`many/${index}`, "")),
      ]),
    );
  let round = 0;
  const property = fc.asyncProperty(fc.array(tree, { minLength: 1, maxLength: 3 }), async (trees) => {
    const results = [INLINE, PROCESS].map(async (as) => {
      const folder = `/tmp/${round++}`;
      for (const each of trees) await files.unpack(folder, packTree(each), as);
      const packed = await readArchive(files.pack(folder, as), { files: 1000, bytes: 1e7 });
      await files.asRoot(["renew", `${folder}-copy`, folder]);
      await files.asRoot(["renew", folder]);
      const [copy, left] = [`${folder}-copy`, folder].map((each) =>
        readArchive(files.pack(each, as), { files: 1000, bytes: 1e7 }),
      );
      expect([hashTree(await copy), await left]).toEqual([hashTree(packed), []]);
      return hashTree(packed);
    });
    const [inline, own] = await Promise.all(results);
    expect(inline).toBe(own);
  });
  await fc.assert(property, { numRuns: 20 });
});

test.each(["/absent", "/tmp/fifo", "/dev/zero", "/proc/self/fd/0", "/proc/self/mem"])(
  "reading or packing %s fails, and neither blocks the guest nor reaches its pipe",
  async (path) => {
    await sandbox.exec("mkfifo /tmp/fifo");
    await expect(files.read(path, INLINE)).rejects.toMatchObject({ blame: "task" });
    await expect(allBytes(files.pack(path, INLINE))).rejects.toMatchObject({ blame: "task" });
    expect((await sandbox.exec("echo alive")).stdout).toBe("alive\n");
  },
);
