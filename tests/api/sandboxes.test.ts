import { once } from "node:events";
import { text } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { beforeAll, expect, test } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { serve } from "../../src/index.js";
import { MiB } from "../../src/limits.js";
import { onEachBackend } from "../support/backends.js";
import { tarOf } from "../support/folders.js";
import { INNER_SERVER, overWebSocket } from "../support/inner-server.js";
import { webServer } from "../support/web-server.js";

const outside = await webServer((_, response) => response.end("outside"));
const image = "proctor/base";
const MEMORY_LIMIT = "cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes 2>/dev/null";
const printed = async (container, command, options = {}) => {
  const { stdout, stderr } = await container.exec(command, options);
  return (stdout + stderr).trim();
};

onEachBackend(({ proctor }) => {
  let client: ProctorClient;
  beforeAll(async () => {
    const server = await serve(proctor, { port: 0, token: "secret" });
    client = new ProctorClient(server);
    return server.close;
  });

  test("a sandbox that was ended for its storage says so later, and a cwd that is a file is refused", async () => {
    const { id } = await client.startSandbox({ image, storage: "40m" });
    const sandbox = await client.findSandbox(id);
    await sandbox.processes.start("sleep 0.2; head -c 80M /dev/zero > big; sleep 99");
    const why = () => client.findSandbox(id).catch(({ message }) => message);
    await expect
      .poll(why, { timeout: 60_000, interval: 200 })
      .toMatch(/over the limit of 40 MiB .*, so it was ended/);
    await expect(client.startSandbox({ image, cwd: "/etc/passwd" })).rejects.toThrow(
      /not a (folder|directory)/,
    );
  });

  test("an archive may be gzipped, and one that is cut is the caller's mistake", async () => {
    await using sandbox = await client.startSandbox({ image });
    const archive = gzipSync(await tarOf({ name: "a", content: "zipped" }));
    await sandbox.files.unpack("z", archive);
    expect(await printed(sandbox, "cat z/a")).toBe("zipped");
    await expect(sandbox.files.unpack("y", archive.subarray(0, 30))).rejects.toMatchObject({
      code: expect.stringMatching(/^bad_/),
    });
  });

  test("a sandbox has the variables, limits, user, folder, labels and services that it was given, and so has its fork", async () => {
    await using sandbox = await client.startSandbox({
      ...{ image, env: { WORD: "é $x" }, cpus: 0.5, memory: "200m", user: "nobody", cwd: "/new/place" },
      labels: { team: "red" },
      services: { web: { image, command: INNER_SERVER, env: { ROLE: "web" } } },
    });
    const web = sandbox.service("web");
    await web.files.write("/tmp/note", "in the service");
    expect((await web.files.list("/tmp")).map(({ name }) => name)).toContain("note");
    expect(await printed(sandbox, "test -e /tmp/note || echo apart")).toBe("apart");
    const { url, headers } = web.port(8000);
    expect((await overWebSocket(new URL("socket", url), headers, "hi")).answer).toBe("HI");
    await expect(sandbox.service("db").exec("true")).rejects.toThrow("no service db. It has web.");

    await using fork = (await client.forkSandbox(sandbox))[0];
    expect(
      await printed(
        fork,
        `touch mine; echo "$WORD $(whoami) $PWD" $(${MEMORY_LIMIT}) $(curl -so /dev/null -w '%{http_code}' web:8000)`,
      ),
    ).toBe(`é $x nobody /new/place ${200 * MiB} 201`);
    expect(await printed(fork.service("web"), "echo $ROLE $(cat /tmp/note)")).toBe("web in the service");
    const ids = [];
    for await (const { id } of client.sandboxes({ labels: { team: "red" } })) ids.push(id);
    expect(ids).toEqual([fork.id, sandbox.id]);
    expect((await client.sandboxes({ labels: { team: "blue" } }).next()).done).toBe(true);
  });

  test("a sandbox's network and its time to live can be changed while it runs", async () => {
    const sandbox = await client.startSandbox({ image, ttl: 500 });
    expect(Date.parse(sandbox.expiresAt) - Date.now()).toBeGreaterThan(400_000);
    const reaches = () => printed(sandbox, `curl -s http://127.0.0.1:${outside.port} || echo refused`);
    expect(await reaches()).toBe("refused");
    await client.updateSandbox(sandbox, { network: { allow: [outside.host] }, ttl: 5000 });
    expect(await reaches()).toBe("outside");
    expect(Date.parse(sandbox.expiresAt) - Date.now()).toBeGreaterThan(4_000_000);
    expect((await client.sandboxes().next()).value.expiresAt).toBe(sandbox.expiresAt);
    await client.updateSandbox(sandbox, { network: "none" });
    expect(await reaches()).toBe("refused");
    await expect(client.updateSandbox(sandbox, { network: "bridge", ttl: 1 })).rejects.toMatchObject({
      code: "conflict",
    });
    expect((await client.findSandbox(sandbox.id)).expiresAt).toBe(sandbox.expiresAt);
    await client.updateSandbox(sandbox, { ttl: 1 });
    await sandbox.ended;
  });

  test("a terminal has a size that can change, a foreground job that can be interrupted, and loses no last output", async () => {
    await using sandbox = await client.startSandbox({ image, user: "agent" });
    expect(
      await printed(sandbox, "tty >/dev/null && stty size >&2; echo $TERM >/dev/tty", { tty: true }),
    ).toBe("24 80\r\nxterm-256color");
    expect((await sandbox.exec("head -c 300000 /dev/zero", { tty: true })).stdout).toHaveLength(300_000);
    expect(await printed(sandbox, "wc -c", { tty: true, stdin: "abc" })).toBe("abc3");

    const shell = sandbox.spawn(["bash", "--norc"], { tty: { rows: 10, cols: 200 } });
    let seen = "";
    shell.stdout.on("data", (chunk) => {
      seen += chunk;
    });
    const type = async (line, expected) => {
      shell.stdin.write(`${line}\n`);
      while (!seen.includes(expected)) await once(shell.stdout, "data");
    };
    await type("stty size", "10 200");
    shell.resize({ rows: 300, cols: 260 });
    await type("stty size", "300 260");
    await type("sh -c 'echo $((6 * 7))up; exec sleep 600'", "42up");
    shell.signal("SIGINT");
    await type("echo status $?", "status 130");
    shell.signal("SIGHUP");
    expect((await shell.exited).exitCode).toBe(129);
    expect(await text(shell.stderr)).toBe("");
  });
});
