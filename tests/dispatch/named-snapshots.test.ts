import { describe, expect, test } from "vitest";
import { loadTask, Proctor } from "../../src/index.js";
import { BACKENDS } from "../../src/sandbox/backends/index.js";
import { asRoot } from "../support/backends.js";
import { hostWith } from "../support/control-plane.js";
import { folderOf, taskFolder } from "../support/folders.js";

const image = "proctor/base";
const CHANGE = `set -e; mkdir -p /data/deep; cd /data; head -c 5000000 /dev/urandom > big; echo one > a; ln a deep/b; ln -s a link
  mkfifo pipe; truncate -s 50M sparse; chown 7:8 a; chmod 2750 deep; touch -d '2001-02-03 04:05:06.789' a; echo x > $'\\xff'
  rm /etc/issue; rm -r /etc/apt; mkdir /etc/apt; echo new > /etc/apt/only; mv /etc/skel /etc/moved; echo 127.0.0.9 extra >> /etc/hosts`;
const DESCRIBE = `cd /; find data etc/apt etc/moved ! -type d -printf '%p %y %m %U:%G %s %n %T@ %l\\n' | sort | cat -v; stat -c %a data/deep
  md5sum data/big; du -k data/sparse; ls etc | md5sum; grep extra etc/hosts; echo $KEPT`;

describe.each(Object.keys(BACKENDS))("on the %s backend", (backend) => {
  test("a snapshot outlives its sandbox and its process, and keeps the files, settings and services", async () => {
    const data = folderOf();
    const open = (name = backend) => Proctor.open({ host: hostWith(name), data });
    let before: string;
    {
      await using proctor = await open();
      const services = { db: { image, command: "sleep infinity" } };
      const parent = await proctor.startSandbox({ image, system: true, env: { KEPT: "yes" }, services });
      expect(await asRoot(parent, CHANGE)).toBe("");
      await parent.service("db").files.write("/tmp/rows", "3 rows");
      // A fork's changes include its parent's, which are older than its own start.
      const [sandbox] = backend === "direct" ? await proctor.forkSandbox(parent) : [parent];
      before = await asRoot(sandbox, DESCRIBE);
      expect(await proctor.snapshotSandbox(sandbox, { name: "ready" })).toMatchObject({
        name: "ready",
        image,
      });
      await expect(proctor.snapshotSandbox(sandbox, { name: "ready" })).rejects.toMatchObject({
        code: "conflict",
      });
    }

    // It is started on the other backend.
    await using proctor = await open(Object.keys(BACKENDS).find((name) => name !== backend));
    const { value: listed } = await proctor.snapshots().next();
    expect(listed.bytes).toBeGreaterThan(5_000_000);
    const restored = await proctor.startSandbox({ snapshot: "ready", env: { MORE: "too" } });
    expect(before).toContain("data/deep/b f 644 7:8 4 2 981173106.789");
    expect(await asRoot(restored, `${DESCRIBE} $MORE`)).toBe(`${before} too`);
    expect(String(await restored.service("db").files.read("/tmp/rows"))).toBe("3 rows");

    const pins = async () =>
      Promise.all(
        [0, 1].map((index) => proctor.engine.images.inspect(`proctor/saved:${listed.id}-${index}`)),
      );
    expect((await pins()).filter(Boolean)).toHaveLength(2);
    await proctor.deleteSnapshot(listed.id);
    expect((await pins()).filter(Boolean)).toEqual([]);
    expect(await asRoot(restored, "cat /data/a")).toBe("one");
    await expect(proctor.startSandbox({ snapshot: "ready" })).rejects.toThrow("There is no snapshot ready.");
  });
});

test("a task's sandbox takes overrides, and one that starts from its snapshot is graded on the saved work", async () => {
  await using proctor = await Proctor.open({ data: folderOf() });
  const task = await loadTask(taskFolder({}, { "seed/old.txt": "old" }));
  const sandbox = await proctor.startSandbox({ task, env: { VALUE: "9" }, user: "root", memory: "300m" });
  await sandbox.exec("echo $VALUE > value.txt; rm old.txt");
  const { id } = await proctor.snapshotSandbox(sandbox);
  await expect(proctor.startSandbox({ snapshot: id })).rejects.toThrow(
    `must be started with the task ${task.id}`,
  );
  const restored = await proctor.startSandbox({ snapshot: id, task });
  expect((await restored.exec("echo $(whoami) $VALUE *")).stdout).toBe("root 9 value.txt\n");
  expect(restored.plan.resources.memory).toBe(300 * 2 ** 20);
  expect((await proctor.gradeSandbox(restored)).score).toBe(9);
});
