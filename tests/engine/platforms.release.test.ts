import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { cli } from "../support/cli.js";
import { debianPrograms } from "../support/debian-programs.js";
import { startEngine, type TestEngine } from "../support/engines.js";
import { folderOf, tarOf, taskFolder } from "../support/folders.js";

const LONG = { timeout: 20 * 60_000 };
const link = (name: string) => ({ name: `bin/${name}`, type: "symlink", linkname: "busybox" });
/** The image has a shell only for arm64, so a task passes only on that platform. */
const layers = {
  amd64: await tarOf({ name: "nothing" }),
  arm64: await tarOf(
    {
      name: "bin/busybox",
      mode: 0o755,
      content: readFileSync(join(await debianPrograms(), "arm64/usr/bin/busybox")),
    },
    ...["sh", "uname", "cat", "od"].map(link),
  ),
};
/** The machine in an ELF header is 183 for arm64. */
const IS_ARM64 = 'test "$(uname -m)" = aarch64 && test $(od -An -j18 -N1 -tu1 /.proctor/guest) = 183';

async function play({ env, mirror }: TestEngine, task: string, command: string) {
  mirror.put("library/shell:latest", layers);
  const args = ["run", task, "--agent-command", command, "--json"];
  const { json, stderr } = await cli(args, { env: { ...env, PROCTOR_NO_PULL: "" } });
  return { ...json().rollouts[0], stderr };
}

const named = () =>
  taskFolder({ environment: { image: "docker.io/library/shell", platform: "linux/arm64" } });
const composed = () =>
  folderOf({
    "task.toml": "[environment]\nallow_internet = false\n",
    "instruction.md": "Nothing.",
    "environment/Dockerfile": "FROM docker.io/library/shell\nRUN uname -m > /built",
    "environment/docker-compose.yaml": "services:\n  main:\n    platform: linux/arm64\n",
    "tests/test.sh": `#!/bin/sh\n${IS_ARM64} && test $(cat /built) = aarch64 && cat /done > /logs/verifier/reward.txt`,
  });

test(
  "with an emulator, `platform` gives builds, sandboxes, snapshots and the guest that platform",
  LONG,
  async () => {
    await using engine = await startEngine("podman-with-arm64", []);
    const native = await play(engine, named(), `${IS_ARM64} && echo 7 > value.txt`);
    expect(native, native.stderr).toMatchObject({ score: 7 });
    const harbor = await play(engine, composed(), "echo 1 > /done");
    expect(harbor, harbor.stderr).toMatchObject({ score: 1 });
  },
);

test.each(["docker-containerd", "docker-overlay2"] as const)(
  "on %s without an emulator, another platform gives no score and says what to install",
  LONG,
  async (name) => {
    await using engine = await startEngine(name, []);
    for (const task of [named(), composed()])
      expect(await play(engine, task, "true")).toMatchObject({
        score: null,
        error: { blame: "infrastructure", message: expect.stringContaining("install qemu-user-binfmt") },
      });
  },
);
