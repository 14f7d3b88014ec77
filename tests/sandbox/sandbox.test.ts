import { once } from "node:events";
import { createServer } from "node:http";
import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";

const { proctor, containersOf } = await openProctor();
const image = "proctor/base";
const limited = async (environment: object) => proctor.startSandbox({ task: await taskOf({ environment }) });

test("by default the user is not root, has no capability and cannot gain one, and limits are set", async () => {
  await using sandbox = await proctor.startSandbox({ image });
  const status = "grep -E '^(Uid|CapEff|CapBnd|NoNewPrivs)' /proc/self/status | cut -f2";
  // 0xeb: CHOWN, DAC_OVERRIDE, FOWNER, KILL, SETGID, SETUID.
  expect((await sandbox.exec(status)).stdout).toBe("1000\n0000000000000000\n00000000000000eb\n1\n");
  const limits =
    "cd /sys/fs/cgroup; cat cpu.max cpu/cpu.cfs_quota_us memory.max memory/memory.limit_in_bytes pids.max pids/pids.max";
  expect((await sandbox.exec(`(${limits}) | cut -d' ' -f1`)).stdout).toBe(`100000\n${2 ** 30}\n512\n`);
});

test("there is no network but the sandbox's own loopback, where localhost resolves", async () => {
  const server = createServer((_, response) => response.end("reached")).listen(0, "127.0.0.1");
  await once(server, "listening");
  const url = `http://localhost:${server.address().port}`;
  await using sandbox = await proctor.startSandbox({ image });
  try {
    expect(await (await fetch(url)).text()).toBe("reached");
    expect((await sandbox.exec(["curl", "-s", url])).exitCode).toBe(7);
  } finally {
    server.close();
  }
  // Its only route leads to the loopback, where a network that it is given later can pick connections up.
  expect((await sandbox.exec("tail -n +2 /proc/net/route | cut -f 1")).stdout).toBe("lo\n");
  const own =
    "python3 -m http.server 8000 & curl -sf --retry 20 --retry-delay 1 --retry-connrefused localhost:8000";
  expect((await sandbox.exec(own)).exitCode).toBe(0);
});

test("root can neither kill the guest nor reach its pipe", async () => {
  await using sandbox = await proctor.startSandbox({ image });
  const attack =
    "for n in $(seq 64); do kill -$n 1; done; kill -9 -1; echo x > /proc/1/fd/1; cat /proc/1/fd/0 /proc/1/mem";
  const { stderr } = await sandbox.exec(attack, { user: "root", timeout: 20 });
  expect(stderr.match(/Permission denied/g)).toHaveLength(3);
  await sandbox.exec("rm /etc/passwd; mkfifo /etc/passwd", { user: "root" });
  expect((await sandbox.exec(["echo", "alive"], { user: "0" })).stdout).toBe("alive\n");
});

test("the guest survives a fork bomb, says that the pids limit was reached, and ends it", async () => {
  await using sandbox = await limited({ pids: 64 });
  const chatter = Array.from({ length: 10 }, () => sandbox.exec("while echo x; do :; done", { timeout: 3 }));
  const bomb = await sandbox.exec("b() { b | b & }; b; while :; do :; done", { timeout: 3 });
  await Promise.all(chatter);
  expect(bomb).toMatchObject({ timedOut: true, pidsExhausted: true, outOfMemory: false });
  expect(await sandbox.exec(["ps", "-e", "-o", "comm="])).toMatchObject({
    stdout: "guest\nps\n",
    pidsExhausted: false,
  });
});

test("at the pids limit a new command fails and says why, until the processes are ended", async () => {
  await using sandbox = await limited({ pids: 32 });
  const fill =
    "import os, time\nwhile True:\n  try:\n    if os.fork() == 0: break\n  except OSError: print(flush=True); break\ntime.sleep(99)";
  await once(sandbox.spawn(["python3", "-c", fill]).stdout, "data");
  expect(await sandbox.exec(["true"])).toMatchObject({ exitCode: 126, pidsExhausted: true });
  await sandbox.endProcesses();
  expect(await sandbox.exec(["true"])).toMatchObject({ exitCode: 0, pidsExhausted: false });
});

test("the guest survives running out of memory, and says so", async () => {
  await using sandbox = await limited({ memory: "64m" });
  expect(await sandbox.exec(["python3", "-c", "b'x' * 2**28"])).toMatchObject({
    exitCode: 137,
    outOfMemory: true,
    timedOut: false,
  });
  // Many processes, each smaller than the guest.
  expect((await sandbox.exec("for n in $(seq 400); do sleep 3 & done; wait")).outOfMemory).toBe(true);
  await sandbox.endProcesses();
  expect(await sandbox.exec("kill -9 $$")).toMatchObject({ exitCode: 137, outOfMemory: false });
});

test("a sandbox ends at its time to live, in the middle of a command", async () => {
  const sandbox = await proctor.startSandbox({ image, ttl: 2 });
  await expect(sandbox.exec("sleep 100")).rejects.toThrow("its time to live of 2 s ran out");
  await expect.poll(containersOf, { timeout: 30_000 }).toEqual([]);
  expect(() => proctor.findSandbox(sandbox.id)).toThrow("There is no sandbox");
});

test("a container that is killed from outside is the infrastructure's fault", async () => {
  await using sandbox = await proctor.startSandbox({ image });
  const lost = expect(sandbox.exec("sleep 100")).rejects.toMatchObject({
    code: "sandbox_lost",
    blame: "infrastructure",
  });
  await (await containersOf()).find(({ id }) => id === sandbox.containerId).kill();
  await lost;
});

test("a container that cannot start leaves nothing", async () => {
  await expect(limited({ runtime: "absent" })).rejects.toThrow(/runtime.* absent/);
  expect(await containersOf()).toEqual([]);
});

test("Scale: 100 sandboxes at once all start and answer, and all go when closed", async () => {
  const all = await Promise.all(Array.from({ length: 100 }, () => proctor.startSandbox({ image })));
  const answers = await Promise.all(all.map((sandbox) => sandbox.exec(["echo", "-n", sandbox.id])));
  expect(answers.map(({ stdout }) => stdout)).toEqual(all.map(({ id }) => id));
  expect(await containersOf()).toHaveLength(100);
  await Promise.all(all.map((sandbox) => sandbox.close()));
  expect(await containersOf()).toEqual([]);
});
