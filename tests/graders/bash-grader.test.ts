import { expect, test } from "vitest";
import { BashGrader } from "../../src/index.js";
import { openProctor } from "../support/control-plane.js";

const { proctor } = await openProctor();
const sandbox = await proctor.startSandbox({ image: "proctor/base" });

test.each([
  ["exit 3", 0, { exitCode: 3, stdout: "", stderr: "" }],
  ["false | true", 1, { exitCode: 0 }],
  ["echo hi; exec sleep 400", 0, { exitCode: null, stdout: "hi\n", timedOut: true, timeout: 2 }],
  ["sleep 400; true", 0, { timedOut: true }],
  ["sleep 400 & exit 0", 1, { exitCode: 0 }],
])("`%s` scores %d", async (command, value, metadata) => {
  expect(await BashGrader.grade({ command, sandbox, timeoutSeconds: 2 })).toMatchObject({ value, metadata });
});

test("a folder that is missing is named", async () => {
  await expect(BashGrader.grade({ command: "true", cwd: "/nowhere", sandbox })).rejects.toThrow("/nowhere");
});

test("with no sandbox, or a lost one, it is an error, and nothing runs on this machine", async () => {
  await expect(BashGrader.grade({ command: "true" })).rejects.toThrow("needs a `sandbox`");
  await sandbox.close();
  await expect(BashGrader.grade({ command: "true", sandbox })).rejects.toMatchObject({
    code: "sandbox_lost",
  });
});
