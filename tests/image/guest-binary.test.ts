import { expect, test } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { Proctor } from "../../src/index.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";

const { proctor: usual } = await openProctor();

test("on a machine without Go the guest is built inside the engine, and works", {
  timeout: 600_000,
}, async () => {
  const env = {
    ...process.env,
    PATH: folderOf(),
    PROCTOR_HOME: folderOf(),
    DOCKER_HOST: usual.engine.info.host,
  };
  const lines: string[] = [];
  await using proctor = await Proctor.open({
    data: folderOf(),
    host: { ...thisHost(), env },
    log: (line) => lines.push(line),
  });
  const sandbox = await proctor.startSandbox({ image: "proctor/base" });
  expect((await sandbox.exec("echo built")).stdout).toBe("built\n");
  expect(lines.join()).not.toContain("this machine's Go");
});
