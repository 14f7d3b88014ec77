import { execFileSync } from "node:child_process";
import { describe, expect, test } from "vitest";
import { sandboxTools, textOf } from "../../src/index.js";
import { newClient, openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { cliTransport } from "../support/doors.js";
import { taskFolder, taskOf } from "../support/folders.js";
import { imageOf, plainServerImage } from "../support/images.js";

const { proctor, play, printedBy, containersOf } = await openProctor();
const api = await openApi(proctor);
const bridgesOf = async (pid?: number) => (await containersOf(pid)).filter(({ role }) => role === "bridge");
const sandbox = await proctor.startSandbox({ image: "proctor/base" });
const tools = sandboxTools(sandbox);
const use = async (name: string, args: object, env = tools) => textOf(await env.callTool(name, args));
const bash = (command: string, more = {}) => use("bash", { command, ...more });
const image = await plainServerImage(proctor);

test("`proctor mcp` offers the tools of a sandbox of an image", async () => {
  const client = newClient();
  await client.connect(cliTransport(["mcp", "proctor/base"]));
  const result = await client
    .callTool({ name: "bash", arguments: { command: "whoami" } })
    .finally(() => client.close());
  expect(textOf(result)).toContain("agent");
});

describe("bash", () => {
  test("keeps its folder, variables and functions, through an exit, a syntax error and a time-out", async () => {
    await bash(
      "mkdir -p '/tmp/a b'; cd '/tmp/a b'; export A='x\"\ny'; B=(1 2); f() { echo f$1; }; unset LANG; set -eu; exit 3",
    );
    expect(await bash("if")).toMatch(/syntax error.*\[exit code 2\]/s);
    expect(await bash("cd /; echo before; sleep 99", { timeout: 0.3 })).toBe("before\n[ended after 0.3 s]");
    expect(await bash("cat; pwd; printenv A LANG; f $((B[1])); echo oops >&2; cd /workspace")).toBe(
      '/tmp/a b\nx"\ny\nf2\n[stderr]\noops\n',
    );
  });

  test("keeps them where there is only sh", async () => {
    await using bare = await proctor.startSandbox({
      image: await imageOf(proctor, ["USER root", "RUN rm /usr/bin/bash"]),
    });
    const env = sandboxTools(bare);
    await use("bash", { command: "cd /tmp; export A=1" }, env);
    expect(await use("bash", { command: "echo $PWD $A" }, env)).toBe("/tmp 1\n");
  });

  test("clips a flood, with a mark", async () => {
    expect(await bash("seq 1000000")).toMatch(/^1\n.{10000,20000}bytes left out.*\n1000000\n$/s);
  });

  test("runs what is on its list, and asks about the rest", async () => {
    const asked = [];
    const env = sandboxTools(sandbox, { allow: ["echo"], approve: (command) => asked.push(command) === 1 });
    const results = [];
    for (const command of ["echo a", "pwd", "echo a; touch made"])
      results.push(await use("bash", { command }, env));
    expect(results).toEqual(["a\n", "/workspace\n", expect.stringContaining("not allowed")]);
    expect(asked).toEqual(["pwd", "echo a; touch made"]);
  });
});

describe("the file tools", () => {
  test("write, insert, replace and view", async () => {
    await use("write_file", { path: "d/a", content: "one\ntwo" });
    await use("insert_in_file", { path: "d/a", after: 2, content: "three" });
    await use("replace_in_file", { path: "d/a", old: "two", new: "$& 2" });
    expect(await use("view_file", { path: "d/a", start: 2 })).toBe("2\t$& 2\n3\tthree\n");
    expect(await use("replace_in_file", { path: "d/a", old: "e", new: "" })).toContain("occurs 3 times");
    expect(await use("insert_in_file", { path: "d/a", after: 9, content: "" })).toContain("has 3 lines");
    expect(await use("write_file", { path: "/etc/a", content: "" })).toContain("permission denied");
  });

  test("keep a file's encoding, line ends and mode, and lose none of several edits at once", async () => {
    await sandbox.files.write("w", Buffer.from("\uFEFFa\r\nb\r\n", "utf16le"));
    await sandbox.exec("chmod +x w");
    await Promise.all([
      use("replace_in_file", { path: "w", old: "a\n", new: "é\n" }),
      use("insert_in_file", { path: "w", after: 2, content: "c" }),
    ]);
    expect((await sandbox.files.read("w")).toString("utf16le")).toBe("\uFEFFé\r\nb\r\nc\r\n");
    expect((await sandbox.exec("test -x w")).exitCode).toBe(0);
  });

  test("show an image as one", async () => {
    await sandbox.files.write(
      "i",
      Buffer.from("89504e470d0a1a0a0000000d4948445200000001000000010802000000", "hex"),
    );
    expect((await tools.callTool("view_file", { path: "i" })).content).toMatchObject([
      { type: "image", mimeType: "image/png" },
    ]);
  });

  test("apply a whole patch or none of it", async () => {
    await sandbox.exec("mkdir p; echo a > p/a; echo b > p/b");
    const patch = (old) =>
      `*** Begin Patch\n*** Add File: p/new\n+n\n*** Delete File: p/b\n*** Update File: p/a\n*** Move to: p/c\n-${old}\n+c\n*** End Patch`;
    const files = async () => (await sandbox.exec("grep -r . p | sort")).stdout;
    expect(await use("apply_patch", { patch: patch("x") })).toContain("Nothing was changed");
    expect(await files()).toBe("p/a:a\np/b:b\n");
    await use("apply_patch", { patch: patch("a") });
    expect(await files()).toBe("p/c:c\np/new:n\n");
  });
});

describe("a task's sandbox as an MCP server", () => {
  const grader = { command: 'echo SECRET; cat value.txt > "$PROCTOR_RESULT"' };
  const folder = taskFolder({
    environment: { tools: [{ image, exclude: ["run", "shout", "evaluate"] }] },
    grader,
  });
  const overHttp = async () => {
    const task = (await api.post("tasks", execFileSync("tar", ["-c", "-C", folder, "."]))).id;
    const { id } = await api.post("sandboxes", { task });
    return { transport: api.mcp(`sandboxes/${id}`), end: () => api.send("DELETE", `sandboxes/${id}`) };
  };
  const overStdio = async () => ({ transport: cliTransport(["mcp", folder]), end: () => {} });

  test.each([
    ["HTTP", "legacy", overHttp],
    ["HTTP", { pin: "2026-07-28" }, overHttp],
    ["stdio", "legacy", overStdio],
  ])(
    "over %s, for a client of %j, offers its tools and its servers' and nothing hidden",
    async (_, mode, open) => {
      const { transport, end } = await open();
      const client = newClient({ versionNegotiation: { mode } });
      await client.connect(transport);
      const { pid = process.pid } = transport;
      const call = (name, args = {}) => client.callTool({ name, arguments: args });
      expect(client.getInstructions()).toBe("Raise the value.");
      expect((await client.listTools()).tools.map(({ name }) => name).join(" ")).toBe(
        "bash view_file write_file insert_in_file replace_in_file apply_patch submit echo count",
      );
      expect(textOf(await call("count"))).toBe("1");
      for (const name of ["_secret", "run"]) expect(textOf(await call(name))).toContain("no tool");
      await call("bash", { command: "echo 7 > value.txt" });
      const submitted = await call("submit");
      expect(submitted.structuredContent).toMatchObject({ score: 7 });
      expect(JSON.stringify(submitted)).not.toContain("SECRET");
      await client.close();
      await end();
      await expect.poll(() => bridgesOf(pid), { timeout: 10_000 }).toEqual([]);
    },
  );

  test("each rollout has its own servers, which a command reaches by `proctor call` and by MCP", async () => {
    const request = JSON.stringify({
      jsonrpc: "2.0",
      id: 1,
      method: "initialize",
      params: { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "c", version: "1" } },
    });
    const command = `post() { curl -si $PROCTOR_MCP_URL -H 'content-type: application/json' -H 'accept: application/json, text/event-stream' "$@"; }
      session=$(post -d '${request}' | grep -i ^mcp-session-id | tr -d '\\r')
      post -H "$session" -d '{"jsonrpc": "2.0", "id": 2, "method": "tools/call", "params": {"name": "count"}}' > /dev/null
      proctor call count > value.txt; proctor tools; proctor call _secret`;
    const { rollouts } = await proctor.run({
      tasks: [await taskOf({ environment: { tools: [{ image }] } })],
      agent: { command },
      repeat: 2,
    });
    expect(rollouts.map(({ score }) => score)).toEqual([2, 2]);
    expect(await printedBy(rollouts[0])).toMatch(/^echo: .*There is no tool _secret/s);
    expect(
      (await proctor.store.trace.of(rollouts[0].id)).filter(({ type }) => type === "tool.called"),
    ).toHaveLength(3);
  });

  test("a server that fails to start, or dies on the way, gives no score and leaves no container", async () => {
    const broken = await play(
      await taskOf({ environment: { tools: [{ image }, { image, command: "exit 1" }] } }),
    );
    const died = await play(await taskOf({ environment: { tools: [{ image }] } }), {
      command: `proctor call run '{"code": "os._exit(1)"}'`,
    });
    expect([broken, died]).toMatchObject(Array(2).fill({ score: null, error: { code: "bridge_failed" } }));
    expect(await bridgesOf()).toEqual([]);
  });
});
