import { expect, test } from "vitest";
import { loadTask, Proctor } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf, unique } from "../support/folders.js";
import { graderSource } from "../support/python-task.js";

const { proctor, containersOf } = await openProctor({ backend: "engine" });
const reusable = (config = {}, files = {}) =>
  taskOf(
    {
      task: { name: unique(), description: "d" },
      ...config,
      environment: { reuse: true, ...config.environment },
    },
    files,
  );
const libc = (code: string) => `python3 -c "import ctypes, os, socket; c = ctypes.CDLL(None); ${code}"`;
const STATE = `find /workspace /tmp /var/tmp /run /home /solution /dev/shm /dev/mqueue -printf '%p %m %u %s %l\\n' | grep -v ' [0-9]* [a-z]* [0-9]*0 $' | sort; ls -dl /workspace | cut -c1-11
  cat value.txt /proc/sysvipc/* /proc/net/tcp; ps -eo comm; git status --short; ${libc("print(os.listxattr('/workspace'), socket.gethostbyname('localhost'))")}`;

/** Whether the container came back after `command`. Either way the next sandbox must be as the first was. */
async function isReusedAfter(command: string, config = {}, files = {}) {
  const task = await reusable(config, files);
  const first = await proctor.startSandbox({ task });
  const before = await first.exec(STATE);
  expect(await first.exec(`set -e; ${command}`)).toMatchObject({ exitCode: 0, stderr: "" });
  await first.close();
  await using second = await proctor.startSandbox({ task });
  expect(await second.exec(STATE)).toEqual(before);
  await expect(first.exec("true")).rejects.toThrow("it was closed");
  return second.containerId === first.containerId;
}

test.each([
  [
    "files",
    "for d in /workspace /tmp /var/tmp ~ /dev/shm; do mkdir -p $d/.a/b; mkfifo $d/f; chmod 0 $d/.a; done; echo 2 > value.txt; rm -rf .git ~/.bashrc; chmod 700 .",
  ],
  ["processes", "setsid sleep 99 & (trap '' TERM; sleep 99) &"],
  ["a message queue", libc("assert c.mq_open(b'/q', os.O_CREAT, 0o600, None) >= 0")],
  [
    "a closed connection",
    libc(
      "s = socket.create_server(('', 8000)); socket.create_connection(('localhost', 8000)); s.accept()[0].close()",
    ),
  ],
  ["a write that the root refuses", "! touch /opt/venv/a 2>/dev/null"],
  [
    "a key that the engine refuses",
    libc("assert c.syscall({'x86_64': 248}.get(os.uname().machine, 217), b'user', b'k', b'v', 1, -4) < 0"),
  ],
])("%s: nothing is left for the next sandbox in the same container", async (_, command) => {
  expect(await isReusedAfter(command)).toBe(true);
});

test.each([
  ["shared memory of System V", libc("assert c.shmget(1, 10, 0o1600) >= 0"), {}],
  ["a semaphore", libc("assert c.semget(1, 1, 0o1600) >= 0"), {}],
  [
    "an access list on a folder",
    libc(
      "os.setxattr('/workspace', 'system.posix_acl_default', bytes.fromhex('0200000001000700ffffffff04000700ffffffff20000700ffffffff'))",
    ),
    {},
  ],
  ["a command as root", "touch /dev/note", { environment: { user: "root" } }],
  ["a volume of the image", "touch /tmp/a", {}, { Dockerfile: "FROM proctor/base\nVOLUME /data" }],
])("%s cannot be undone, so the container is destroyed", async (_, command, config, files) => {
  expect(await isReusedAfter(command, config, files)).toBe(false);
});

test("a container is reused only for its task, and a command under way fails when its sandbox closes", async () => {
  const [one, other] = [await reusable(), await reusable()];
  const first = await proctor.startSandbox({ task: one });
  await first.close();
  const second = await proctor.startSandbox({ task: other });
  expect(second.containerId).not.toBe(first.containerId);
  const cut = expect(second.exec("sleep 99")).rejects.toThrow("gone");
  await second.close();
  await cut;
});

test("a run reuses its containers, and neither a result nor a submission's files reach the next grading", async () => {
  const body = `
    assert not os.listdir("/tmp") and not list(self.eval_logs_dir.iterdir())
    import solution
    (self.eval_logs_dir / "a").touch()
    return solution.run()`;
  const solution = "import os\ndef run(): open('/tmp/a', 'w'); return len(os.listdir())";
  const task = await reusable(
    { grader: {} },
    { "eval/grader.py": graderSource(body), "seed/solution.py": solution },
  );
  const before = { ...proctor.pool.counts };
  const { rollouts } = await proctor.run({
    tasks: [task],
    agent: { command: "touch $RANDOM$RANDOM; proctor log" },
    repeat: 8,
    concurrency: 1,
  });
  expect(rollouts.map(({ score, log }) => score ?? log)).toEqual(Array(8).fill(rollouts[0].score));
  expect([
    proctor.pool.counts.reused - before.reused,
    proctor.pool.counts.destroyed - before.destroyed,
  ]).toEqual([16, 0]);
});

test("a write through a memory map is graded, though it changes no time", async () => {
  const command = libc("import mmap; m = mmap.mmap(os.open('value.txt', os.O_RDWR), 0); m[0]; m[0] = 55");
  expect((await proctor.run({ tasks: [await reusable()], agent: { command } })).summary.mean).toBe(7);
});

test("the template scores the same with reuse", async () => {
  expect(
    (await proctor.run({ tasks: [await loadTask(packagePath("template"))], repeat: 3, reuse: true })).summary,
  ).toMatchObject({ scored: 3, min: 1 });
});

test("a task in demand has fresh containers ready, which end with the control plane", async () => {
  await proctor.pool.close();
  const [own, task] = [await Proctor.open({ data: folderOf() }), await taskOf()];
  const seen = new Set();
  for (let turn = 0; turn < 4; turn++) {
    await using sandbox = await own.startSandbox({ task });
    seen.add(sandbox.containerId);
    expect((await own.gradeSandbox(sandbox)).score).toBe(1);
  }
  expect([seen.size, own.pool.counts]).toMatchObject([4, { cold: 3, warm: 5 }]);
  await own.close();
  expect(await containersOf()).toEqual([]);
});
