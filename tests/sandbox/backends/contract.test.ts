import { afterAll, describe, expect, test } from "vitest";
import { resolveImage } from "../../../src/image/base-image.js";
import { FilledVolume } from "../../../src/image/filled-volume.js";
import { MiB } from "../../../src/limits.js";
import { BACKENDS } from "../../../src/sandbox/backends/index.js";
import { CommandChannel } from "../../../src/sandbox/command-channel.js";
import { FRAME } from "../../../src/sandbox/frames.js";
import { Pipe } from "../../../src/sandbox/pipe.js";
import { defaultEnvironment } from "../../../src/task/config.js";
import { fileOf } from "../../../src/tree/tree.js";
import { BACKENDS_HERE, INTERFACES } from "../../support/backends.js";
import { openProctor } from "../../support/control-plane.js";

const { proctor } = await openProctor();
const image = await resolveImage(proctor, "proctor/base");
const spec = { image, role: "agent", resources: defaultEnvironment() };

/** Talks to a container's guest directly, so that nothing but the backend is under test. */
async function connect(starting) {
  const container = await starting;
  const pipe = new Pipe(container.stdio);
  await pipe.request(FRAME.hello, { ttl: 0, linger: 0, hosts: "" }, (reply) => reply);
  const run = async (shell: string) => {
    let output = "";
    const request = { shell, env: {}, cwd: "/", user: "0:0", timeout: 60, hasInput: false, collected: true };
    await new CommandChannel(pipe, request, (_, data) => {
      output += data;
      return true;
    }).exited;
    return output;
  };
  return { container, pipe, run, [Symbol.asyncDispose]: () => container.remove({ isExiting: false }) };
}

describe.each(BACKENDS_HERE)("the %s backend", async (name) => {
  const backend = await BACKENDS[name](proctor);
  afterAll(() => backend.close?.());

  test("starts the guest as the first process, with no network and with read-only volumes", async () => {
    const mounts = [{ volume: new FilledVolume("test", [fileOf("given", "given\n")]), path: "/data" }];
    await using box = await connect(backend.start({ ...spec, mounts }));
    expect(await box.run("tr '\\0' ' ' < /proc/1/cmdline")).toBe("/.proctor/guest serve ");
    expect(await box.run(INTERFACES)).toBe("lo\n");
    expect(await box.run("cat /data/given; touch /data/new")).toMatch(/^given\n.*Read-only file system/);
  });

  test("forks have the files of the snapshot, none of its processes, and nothing of each other", async () => {
    await using parent = await connect(backend.start(spec));
    await parent.run("echo before > /opt/file; rm /etc/issue; sleep 999 > /dev/null 2>&1 &");
    const snapshot = await parent.container.snapshot(64 * MiB);
    await parent.run("echo after > /opt/file");
    await parent.container.remove({ isExiting: false });
    try {
      await using left = await connect(snapshot.fork(spec));
      await using right = await connect(snapshot.fork(spec));
      await left.run("echo left > /opt/file");
      expect(await right.run("cat /opt/file; test -e /etc/issue || echo gone")).toBe("before\ngone\n");
      expect(await right.run("cat /proc/[0-9]*/comm")).not.toContain("sleep");
    } finally {
      await snapshot.remove();
    }
  });

  test("the last snapshot has the same files, and keeps to the same limit", async () => {
    await using parent = await connect(backend.start(spec));
    await parent.run(
      "echo last > /opt/file; rm /etc/issue; rm -r /var/log; mkdir /var/log; echo more >> /etc/group",
    );
    const snapshot = await parent.container.snapshot(MiB, { isLast: true });
    try {
      await using fork = await connect(snapshot.fork(spec));
      expect(await fork.run("cat /opt/file; ls /var/log /etc/issue 2> /dev/null; tail -n 1 /etc/group")).toBe(
        "last\n/var/log:\nmore\n",
      );
      await fork.run("head -c 2000000 /dev/urandom > /opt/large");
      await expect(fork.container.snapshot(MiB, { isLast: true })).rejects.toMatchObject({
        code: "too_large",
      });
    } finally {
      await snapshot.remove();
    }
  });

  test("a snapshot over its limit is refused, and blamed on the agent", async () => {
    await using box = await connect(backend.start(spec));
    await box.run("head -c 2000000 /dev/urandom > /opt/large");
    await expect(box.container.snapshot(MiB)).rejects.toMatchObject({ code: "too_large", blame: "agent" });
  });

  test("removing a container closes its pipe", async () => {
    const { container, pipe } = await connect(backend.start(spec));
    await container.remove({ isExiting: false });
    expect(await pipe.closed).toMatchObject({ code: "sandbox_lost" });
  });

  test("a start that was aborted rejects", async () => {
    await expect(backend.start(spec, AbortSignal.abort())).rejects.toMatchObject({ name: "AbortError" });
  });
});
