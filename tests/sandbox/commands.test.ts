import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { afterEach, expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";

const { proctor } = await openProctor();
const sandbox = await proctor.startSandbox({ image: "proctor/base" });
afterEach(() => sandbox.endProcesses());

const out = async (...args: Parameters<typeof sandbox.exec>) => (await sandbox.exec(...args)).stdout;
const processes = async () => (await out(["ps", "-e", "-o", "args="])).trim().split("\n").slice(1, -1);

test("a failing command is a result, with each output apart", async () => {
  expect(await sandbox.exec("echo out; echo err > /dev/stderr; exit 3")).toEqual({
    ...{ exitCode: 3, stdout: "out\n", stderr: "err\n" },
    ...{ timedOut: false, truncated: false, outOfMemory: false, pidsExhausted: false },
  });
  expect((await sandbox.exec("kill -TERM $$")).exitCode).toBe(143);
});

test("arguments and variables arrive untouched by any shell", async () => {
  const text = "$(id) `id` ; 'a' \"b\" \n * é";
  expect(await out(["printf", "%s", text])).toBe(text);
  expect(await out('printf %s "$V"', { env: { V: text } })).toBe(text);
});

test("a command has its user and its working folder", async () => {
  expect(await out("id -un; echo $HOME; pwd")).toBe("agent\n/home/agent\n/workspace\n");
  expect(await out("id -u; pwd", { user: "root", cwd: "../tmp" })).toBe("0\n/tmp\n");
  expect(await out("id -u; id -G", { user: "1234:5678" })).toBe("1234\n5678\n");
});

test("a program that cannot start is reported as a shell would", async () => {
  expect(await sandbox.exec(["absent"])).toMatchObject({
    exitCode: 127,
    stderr: "absent: no such file or directory\n",
  });
  expect((await sandbox.exec(["/etc/passwd"])).exitCode).toBe(126);
});

test.each([
  ["true", { cwd: "/absent" }, 'the working folder "/absent" does not exist'],
  ["true", { user: "absent" }, 'the image has no user "absent"'],
  ["true", { timeout: -1 }, "timeout must be at least 0"],
  ["a\0b", {}, "command must"],
  [[], {}, "command must"],
])("a wrong request is an error that says why: %j %j", async (command, options, message) => {
  await expect(sandbox.exec(command, options)).rejects.toMatchObject({
    code: "bad_request",
    message: expect.stringContaining(message),
  });
});

test("commands run at once, each with its own streams", async () => {
  // Each waits for all the others to have started.
  const meet = "touch /tmp/met-$N; until [ $(ls /tmp/met-* | wc -l) = 20 ]; do sleep 0.2; done; cat";
  const numbers = Array.from({ length: 20 }, (_, index) => String(index));
  expect(await Promise.all(numbers.map((N) => out(meet, { env: { N }, stdin: N, timeout: 60 })))).toEqual(
    numbers,
  );
});

test("Time-outs: a busy loop is ended, its output is kept, and no process of it is left", async () => {
  const result = await sandbox.exec("echo so far; while :; do :; done", { timeout: 1 });
  expect(result).toMatchObject({ timedOut: true, exitCode: 137, stdout: "so far\n" });
  expect(await processes()).toEqual([]);
});

test("a time-out ends children that left the session, were orphaned or shed their tag, and no other command's", async () => {
  await sandbox.exec("(setsid sleep 1000 &)");
  const other = sandbox.exec("sleep 0.5; (setsid sleep 1001 &)");
  const escapes =
    "trap '' TERM; setsid sleep 1 & (env -i setsid sleep 2000 &); (ulimit -x 5; setsid sleep 2001 &); sleep 2002";
  expect((await sandbox.exec(escapes, { timeout: 2 })).timedOut).toBe(true);
  await other;
  expect(await processes()).toEqual(["sleep 1000", "sleep 1001"]);
});

test("Background work: the command returns while its child lives on, and the child can still print", async () => {
  expect(await sandbox.exec("sleep 30 &", { timeout: 10 })).toMatchObject({ exitCode: 0, timedOut: false });
  expect(await processes()).toEqual(["sleep 30"]);
  await sandbox.exec("(sleep 0.3; head -c 5000000 /dev/zero && touch /tmp/printed) &");
  expect(
    (await sandbox.exec("until [ -e /tmp/printed ]; do sleep 0.1; done", { timeout: 20 })).exitCode,
  ).toBe(0);
});

test("a command returns even if its background child never stops printing", async () => {
  expect(await sandbox.exec("yes >&2 & echo done", { timeout: 20 })).toMatchObject({
    stdout: "done\n",
    timedOut: false,
  });
});

test("Floods: of 1 GiB the head and the tail are kept, and memory stays flat", async () => {
  const before = process.memoryUsage().rss;
  let peak = before;
  const watch = setInterval(() => {
    peak = Math.max(peak, process.memoryUsage().rss);
  }, 50);
  const result = await sandbox
    .exec("echo first; head -c 1G /dev/zero; echo last")
    .finally(() => clearInterval(watch));
  expect(result).toMatchObject({ exitCode: 0, truncated: true });
  expect([result.stdout.slice(0, 6), result.stdout.slice(-5)]).toEqual(["first\n", "last\n"]);
  expect(result.stdout.length).toBeLessThan(2 ** 20 + 100);
  expect(peak - before).toBeLessThan(2 ** 28);
});

test("Bytes: invalid UTF-8 is no error, base64 is exact, and a split character arrives whole", async () => {
  expect(await out("printf '\\377'")).toBe("\uFFFD");
  expect(await out("printf '\\377'", { encoding: "base64" })).toBe("/w==");
  expect(await out("printf '\\342\\202'; sleep 0.2; printf '\\254'")).toBe("€");
});

test("Stdin: five bytes and then the end of input", async () => {
  expect(await out("wc -c", { stdin: "12345" })).toBe("5\n");
  expect(await out("wc -c")).toBe("0\n");
});

test("a command that ignores a large input still ends", async () => {
  expect(await out("head -c 2", { stdin: Buffer.alloc(2 ** 24, "x") })).toBe("xx");
});

test("many windows of random bytes go in and come out the same", async () => {
  const data = randomBytes(20_000_000);
  const running = sandbox.spawn(["cat"]);
  running.stdin.end(data);
  expect((await buffer(running.stdout)).equals(data)).toBe(true);
});

test("a slow reader holds back its own command and no other", async () => {
  const running = sandbox.spawn("head -c 20000000 /dev/zero; touch /tmp/through");
  await once(running.stdout, "readable");
  // If the first command were not held back, it would finish before a later one that prints twice as much.
  expect((await buffer(sandbox.spawn("head -c 40000000 /dev/zero").stdout)).length).toBe(40_000_000);
  expect((await sandbox.exec("test -e /tmp/through")).exitCode).toBe(1);
  expect(running.stdout.readableLength).toBeLessThan(2 ** 20);
  expect((await buffer(running.stdout)).length).toBe(20_000_000);
  expect((await running.exited).exitCode).toBe(0);
});

test("a command that does not read holds back its writer", async () => {
  const running = sandbox.spawn("echo up; sleep 100");
  await once(running.stdout, "data");
  let written = false;
  running.stdin.write(Buffer.alloc(2 ** 22), () => {
    written = true;
  });
  // If the write were not held back, it would finish before a later one that is four times as large.
  expect(await out("wc -c", { stdin: Buffer.alloc(2 ** 24) })).toBe(`${2 ** 24}\n`);
  expect(written).toBe(false);
  running.kill();
  expect((await running.exited).exitCode).toBe(137);
});

test("aborting kills the command's tree", async () => {
  const stop = new AbortController();
  const running = sandbox.exec("setsid sleep 100 & yes", { signal: stop.signal });
  await expect.poll(processes, { timeout: 60_000 }).toEqual(expect.arrayContaining(["sleep 100", "yes"]));
  const reason = new DOMException("Too slow.", "TimeoutError");
  stop.abort(reason);
  await expect(running).rejects.toBe(reason);
  expect(await processes()).toEqual([]);
});
