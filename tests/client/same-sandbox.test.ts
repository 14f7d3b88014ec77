import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { buffer, text } from "node:stream/consumers";
import { finished, pipeline } from "node:stream/promises";
import { beforeAll, describe, expect, test } from "vitest";
import { ProctorClient, type RemoteSandbox } from "../../src/client/index.js";
import { loadTask, type Sandbox } from "../../src/index.js";
import { LIMITS, MiB } from "../../src/limits.js";
import { readArchive } from "../../src/tree/read-archive.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, tarOf, taskFolder } from "../support/folders.js";

const { proctor } = await openProctor();
const client = new ProctorClient({ url: (await openApi(proctor)).url, token: "secret" });
const folder = taskFolder();

/** A source that breaks after its first bytes, once `ready` has resolved. */
async function* breaking(ready = async () => {}) {
  yield Buffer.from("half");
  await ready();
  throw new Error("The source broke.");
}

describe.each([
  { kind: "local", door: proctor, load: loadTask },
  { kind: "remote", door: client, load: (path) => client.uploadTask(path) },
])("a $kind sandbox", ({ door, load }) => {
  let sandbox: Sandbox | RemoteSandbox;
  beforeAll(async () => {
    sandbox = await door.startSandbox({ task: await load(folder) });
    return () => sandbox.close();
  });
  const printed = async (command, options = {}) => (await sandbox.exec(command, options)).stdout;

  test("lists and removes files, and copies folders in and out", async () => {
    const local = folderOf({ "a b/.git/é": "text", near: { link: "a b" }, far: { link: "/etc/passwd" } });
    await sandbox.files.upload(local, "/tmp/copied");
    expect(await sandbox.files.list("/tmp/copied")).toMatchObject([
      { name: "a b", type: "folder", modifiedAt: expect.stringMatching(/^2\d{3}-/) },
      { name: "far", type: "link", target: "/etc/passwd" },
      { name: "near", type: "link" },
    ]);
    expect(await sandbox.files.list("/tmp/copied/near/.git", { user: "root" })).toMatchObject([
      { name: "é", type: "file", size: 4, mode: 0o644 },
    ]);
    const back = folderOf();
    expect(await sandbox.files.download("/tmp/copied", back)).toEqual(["far"]);
    expect(readFileSync(`${back}/near/.git/é`, "utf8")).toBe("text");

    await expect(sandbox.files.remove("/tmp/copied")).rejects.toThrow("not empty");
    await expect(sandbox.files.remove("/etc/passwd")).rejects.toMatchObject({ code: "forbidden" });
    await expect(sandbox.files.list("/etc/passwd")).rejects.toMatchObject({ code: "bad_request" });
    await sandbox.files.remove("/tmp/copied", { recursive: true, user: "root" });
    await expect(sandbox.files.remove("/tmp/copied")).rejects.toMatchObject({ code: "not_found" });
  });

  test("keeps a background process running between connections, and replays its output", async () => {
    const { id } = await sandbox.processes.start(
      "trap 'echo bye >&2; exit 7' TERM; while read line; do echo got $line; done",
    );
    const first = await sandbox.processes.attach(id);
    first.stdin.write("one\n");
    expect(String((await once(first.stdout, "data"))[0])).toBe("got one\n");
    first.detach();
    await expect(first.exited).rejects.toMatchObject({ code: "cancelled" });
    first.stdin.destroy();

    const second = await sandbox.processes.attach(id, { offset: first.offset });
    second.stdin.write("two\n");
    expect(String((await once(second.stdout, "data"))[0])).toBe("got two\n");
    second.signal("SIGTERM");
    expect((await second.exited).exitCode).toBe(7);

    const late = await sandbox.processes.attach(id);
    expect(await Promise.all([text(late.stdout), text(late.stderr)])).toEqual([
      "got one\ngot two\n",
      "bye\n",
    ]);
    expect(await sandbox.processes.list()).toMatchObject([{ id, tty: false, exit: { exitCode: 7 } }]);
    await expect(sandbox.processes.attach("process-0")).rejects.toMatchObject({ code: "not_found" });
    await expect(sandbox.processes.start("true", { cwd: "/absent" })).rejects.toThrow("does not exist");
  });

  test("gives a failing command as a result, with its options applied", async () => {
    const options = { cwd: "/tmp", env: { WORD: "é &=" }, user: "root", stdin: "in😀" };
    expect([sandbox.user, sandbox.cwd]).toEqual(["agent", "/workspace"]);
    expect(await sandbox.exec('echo "$PWD $WORD $(whoami) $(cat)"; echo no >&2; exit 3', options)).toEqual({
      ...{ exitCode: 3, stdout: "/tmp é &= root in😀\n", stderr: "no\n" },
      ...{ timedOut: false, truncated: false, outOfMemory: false, pidsExhausted: false },
    });
    expect(await printed(["echo", "$HOME *"])).toBe("$HOME *\n");
    expect(await sandbox.exec("sleep 60", { timeout: 0.1 })).toMatchObject({ timedOut: true });
  });

  test("takes text, bytes or a stream as input, and gives exact bytes in base64", async () => {
    const bytes = randomBytes(100_000);
    const parts = async function* () {
      for (let count = 0; count < 40; count++) yield bytes;
    };
    expect(await printed("cat", { stdin: "é", encoding: "base64" })).toBe("w6k=");
    expect(await printed("cat", { stdin: bytes, encoding: "base64" })).toBe(bytes.toString("base64"));
    expect(await printed("wc -c", { stdin: parts() })).toBe("4000000\n");
    expect(await printed("head -c 1 | wc -c", { stdin: parts() })).toBe("1\n");
    await expect(sandbox.exec("cat", { stdin: breaking() })).rejects.toThrow("The source broke.");
  });

  test("keeps the head and the tail of a long output", async () => {
    const result = await sandbox.exec("seq 1000", { keep: 10 });
    expect(result).toMatchObject({
      truncated: true,
      stdout: "1\n2\n3\n[... 3883 bytes left out ...]\n1000\n",
    });
  });

  test("refuses a command that cannot run", async () => {
    const refused = { name: "ProctorError", code: "bad_request" };
    await expect(sandbox.exec("true", { timeout: -1 })).rejects.toMatchObject(refused);
    await expect(sandbox.exec("true", { user: "nobody-here" })).rejects.toMatchObject(refused);
    await expect(sandbox.spawn("true", { cwd: "/missing" }).exited).rejects.toMatchObject(refused);
    expect(() => sandbox.spawn([])).toThrow("command");
  });

  test("kills a command that is aborted", async () => {
    const stop = new AbortController();
    const running = sandbox.exec("touch /tmp/up; sleep 601", { signal: stop.signal });
    await sandbox.exec("until [ -e /tmp/up ]; do sleep 0.02; done", { timeout: 60 });
    stop.abort(new Error("Enough."));
    await expect(running).rejects.toThrow("Enough.");
    await expect.poll(() => printed("pgrep -cfx 'sleep 601'"), { timeout: 60_000 }).toBe("0\n");
  });

  test("holds a conversation with a running command", async () => {
    const running = sandbox.spawn('while read word; do echo "got $word"; done; echo bye >&2; exit 4');
    for (const word of ["one", "two"]) {
      running.stdin.write(`${word}\n`);
      expect(String(await once(running.stdout, "data"))).toBe(`got ${word}\n`);
    }
    running.stdin.end();
    expect([await text(running.stderr), (await running.exited).exitCode]).toEqual(["bye\n", 4]);
  });

  test("carries more both ways than any buffer holds", async () => {
    const bytes = randomBytes(12 * MiB);
    const running = sandbox.spawn("cat");
    const [read] = await Promise.all([buffer(running.stdout), pipeline([bytes], running.stdin)]);
    expect(read.equals(bytes)).toBe(true);
  });

  test("holds back a command whose output is unread, until it is killed or the output destroyed", async () => {
    const flood = async (mark: string) => {
      const running = sandbox.spawn(`head -c 40M /dev/zero; touch /tmp/${mark}`);
      await once(running.stdout, "readable");
      // If it were not held back, it would finish before a later command that prints twice as much.
      await finished(sandbox.spawn("head -c 80M /dev/zero").stdout.resume());
      expect(await printed(`ls /tmp/${mark}`)).toBe("");
      return running;
    };
    const [killed, ignored] = await Promise.all([flood("killed"), flood("ignored")]);
    killed.kill();
    ignored.stdout.destroy();
    expect([(await killed.exited).exitCode, (await ignored.exited).exitCode]).toEqual([137, 0]);
  });

  test("reads and writes files of any name and content", async () => {
    const [name, bytes] = ["new/a b&path=%2F#?+é\n.bin", randomBytes(3 * MiB)];
    await sandbox.files.write(name, bytes);
    expect((await sandbox.files.read(`/workspace/${name}`)).equals(bytes)).toBe(true);
    await sandbox.files.write("copy", sandbox.files.stream(name));
    expect((await sandbox.exec(["cmp", name, "copy"])).exitCode).toBe(0);
    await sandbox.files.write("copy", "");
    expect(await sandbox.files.read("copy")).toHaveLength(0);
  });

  test("says why a file cannot be had, and acts as the user that is named", async () => {
    await expect(sandbox.files.read("missing")).rejects.toMatchObject({ code: "not_found", blame: "task" });
    await expect(sandbox.files.read("value.txt", { limit: 1 })).rejects.toMatchObject({ code: "too_large" });
    await expect(sandbox.files.read("")).rejects.toMatchObject({ code: "bad_request" });
    await expect(sandbox.files.write("/root/x", randomBytes(4 * MiB))).rejects.toMatchObject({
      code: "forbidden",
    });
    await sandbox.files.write("/root/x", "mine", { user: "0:0" });
    await expect(sandbox.files.read("/root/x")).rejects.toMatchObject({ code: "forbidden" });
    expect(String(await sandbox.files.read("/root/x", { user: "root" }))).toBe("mine");
  });

  test("keeps a file as it was when a write breaks", async () => {
    await sandbox.files.write("kept", "old");
    // The guest writes to a draft, which is there until it has dealt with the write.
    const drafts = () => expect.poll(() => printed("ls -A | grep -c ^.proctor-upload-"), { timeout: 60_000 });
    const source = breaking(() => drafts().toBe("1\n"));
    await expect(sandbox.files.write("kept", source)).rejects.toThrow("The source broke.");
    await drafts().toBe("0\n");
    expect(await printed("cat kept")).toBe("old");
  });

  test("moves folders as tars", async () => {
    const tar = await tarOf(...["a/one", "a,b", "skipped"].map((name) => ({ name, content: name })));
    await sandbox.files.unpack("/opt/moved", tar, { owner: "agent" });
    expect(await printed("stat -c %U /opt/moved/a/one")).toBe("agent\n");
    const packed = await readArchive(
      sandbox.files.pack("/opt/moved", { skip: ["skipped", "a,b"] }),
      LIMITS.upload,
    );
    expect(packed.map(({ path }) => path)).toEqual(["a", "a/one"]);
    await expect(
      buffer(sandbox.files.pack("/opt/moved", { limits: { files: 1, bytes: 99 } })),
    ).rejects.toThrow();
    await expect(buffer(sandbox.files.pack("/missing"))).rejects.toMatchObject({ code: "not_found" });
    await expect(sandbox.files.unpack("x", "no tar")).rejects.toMatchObject({ code: "bad_request" });
  });

  test("ends every process", async () => {
    await sandbox.exec("setsid sleep 602 > /dev/null 2>&1 &");
    const peeked = await sandbox.endProcesses(["/workspace/value.txt", "/missing"]);
    expect(peeked).toEqual({ "/workspace/value.txt": Buffer.from("1\n"), "/missing": null });
    expect(await printed("pgrep -cx sleep")).toBe("0\n");
  });

  test("is graded as it stands, and lives on", async () => {
    await sandbox.files.write("value.txt", "7");
    expect(await door.gradeSandbox(sandbox, { message: "seven" })).toMatchObject({
      score: 7,
      message: "seven",
    });
    expect(await printed("cat value.txt")).toBe("7");
  });

  test("forks into sandboxes that have its files and go their own ways", async () => {
    await sandbox.files.write("value.txt", "2");
    const forks = await door.forkSandbox(sandbox, { count: 2 });
    await forks[0].files.write("value.txt", "3");
    const grades = await Promise.all([sandbox, ...forks].map((each) => door.gradeSandbox(each)));
    await Promise.all(forks.map((fork) => fork.close()));
    expect(grades.map(({ score }) => score)).toEqual([2, 3, 2]);
  });

  test.each(["closed", "expired"])("is lost to every call once it is %s", async (how) => {
    await using brief = await door.startSandbox({ image: "proctor/base", ttl: how === "expired" ? 3 : 600 });
    const lost = { code: "sandbox_lost", blame: "infrastructure" };
    const running = expect(brief.spawn("sleep 600").exited).rejects.toMatchObject(lost);
    const { ended } = brief;
    if (how === "closed") await brief.close();
    await Promise.all([ended, running]);
    await expect(brief.exec("true")).rejects.toMatchObject(lost);
    await expect(brief.files.read("/etc/passwd")).rejects.toMatchObject(lost);
  });
});
