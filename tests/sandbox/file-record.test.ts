import fc from "fast-check";
import { afterAll, expect, test } from "vitest";
import { recordFolder, replayFolder } from "../../src/sandbox/file-record.js";
import { asRoot } from "../support/backends.js";
import { openProctor } from "../support/control-plane.js";

const { proctor } = await openProctor();
const sandbox = await proctor.startSandbox({ image: "proctor/base" });
afterAll(() => sandbox.close());

const [FOLDER, FILE, LINK] = [0o40777, 0o100777, 0o120777];
const base64 = (text: string) => Buffer.from(text).toString("base64");
const line = ({ name = "", target = "", ...rest }) =>
  `${JSON.stringify({ name: base64(name), target: base64(target), owner: [7, 7], ...rest })}\n`;
const recordOf = (folder: string, entries: object[]) => ({
  folder,
  content: Buffer.from([{ name: ".", mode: FOLDER }, ...entries, {}, {}, {}].map(line).join("")),
});

test("no record changes or links anything outside its folder", async () => {
  await asRoot(sandbox, "mkdir /tmp/in /tmp/out; echo secret > /tmp/out/a");
  const describe = () => asRoot(sandbox, "stat -c '%n %a %u %h %s %y' /tmp/out /tmp/out/*");
  const before = await describe();
  const entry = fc.record({
    name: fc.constantFrom("a", "a", "a", "b", "b", "", "..", "../out/a"),
    mode: fc.constantFrom(FOLDER, FILE, LINK),
    target: fc.constantFrom("/tmp/out", "/tmp/out/a"),
    whole: fc.boolean(),
    sparse: fc.boolean(),
    link: fc.boolean(),
    group: fc.nat(1),
  });
  const property = fc.asyncProperty(fc.array(entry, { maxLength: 8 }), async (entries) => {
    const planted = [{ name: "a", mode: LINK, target: "/tmp/out", whole: true, group: 1 }, ...entries];
    await replayFolder(sandbox, recordOf("/tmp/in", planted), {}).catch(() => {});
  });
  await fc.assert(property, { numRuns: 60 });
  expect(await describe()).toBe(before);
});

test("a record does not enter another mount", async () => {
  const entries = [
    { name: "shm", mode: FOLDER },
    { name: "planted", mode: FILE, whole: true },
  ];
  await replayFolder(sandbox, recordOf("/dev", entries), {});
  expect(await asRoot(sandbox, "ls /dev/shm")).toBe("");
});

test("a record that is cut short is the agent's failure", async () => {
  await asRoot(sandbox, "mkdir /tmp/whole; seq 1000 > /tmp/whole/numbers");
  const { folder, content } = await recordFolder(sandbox, "/tmp/whole", {});
  for (const length of [0, 50, content.length >> 1, content.length - 1]) {
    await expect(
      replayFolder(sandbox, { folder, content: content.subarray(0, length) }, {}),
    ).rejects.toMatchObject({
      code: "bad_submission",
      blame: "agent",
    });
  }
});
