import { describe, expect, test } from "vitest";
import { connectImage, textOf } from "../../src/index.js";
import { newClient, openApi } from "../support/api.js";
import { cli, startCli } from "../support/cli.js";
import { engineContainersOf } from "../support/containers.js";
import { openProctor } from "../support/control-plane.js";
import { openDoors } from "../support/doors.js";
import { folderOf } from "../support/folders.js";
import { plainServerImage } from "../support/images.js";

const { proctor, docker, lines, containersOf } = await openProctor();
const image = await plainServerImage(proctor);
const doors = await openDoors(proctor, lines);
const api = await openApi(proctor);
const call = async (client, name: string, args = {}) =>
  textOf(await client.callTool({ name, arguments: args }));

describe.each(Object.entries(doors))("by %s", (_, open) => {
  test("MCP noise, stderr and size: banners are logged, nothing deadlocks, and large messages arrive whole", async () => {
    await using door = await open(image, {
      env: { BANNER: 'Welcome!\n{"level": "info"}\nReady> ', DESCRIPTION: "70000" },
    });
    expect((await door.client.listTools()).tools[0].description).toHaveLength(70_000);
    await expect.poll(door.log).toMatch(/Welcome!.*"level".*Ready>/s);
    expect(await call(door.client, "shout", { size: 256 * 1024 })).toBe("heard");
    const text = "é".repeat(5.5 * 2 ** 20);
    expect((await call(door.client, "echo", { text })) === text).toBe(true);
  });

  test("MCP leaks: a server that ignores end of input and SIGTERM is gone after close", async () => {
    const door = await open(image, { env: { STUBBORN: "1" } });
    expect(await containersOf(door.pid)).toHaveLength(1);
    await door.close();
    expect(await containersOf(door.pid)).toEqual([]);
  });

  test("MCP start: a server that exits at once gives its last words", async () => {
    await expect(open(image, { command: ["sh", "-c", "echo no such token >&2; exit 3"] })).rejects.toThrow(
      /status 3.*no such token/s,
    );
    expect(await containersOf()).toEqual([]);
  });

  test("a cancellation reaches the server, and a crash fails the call that was waiting", async () => {
    await using door = await open(image);
    const stop = new AbortController();
    const hanging = door.client.callTool({ name: "hang" }, { signal: stop.signal });
    await expect
      .poll(() => call(door.client, "run", { code: 'state["hung"]' }), { timeout: 60_000 })
      .toBe("1");
    stop.abort();
    await expect(hanging).rejects.toThrow();
    await expect.poll(() => call(door.client, "run", { code: 'len(state["cancelled"])' })).toBe("1");
    await expect(call(door.client, "run", { code: "os._exit(4)" })).rejects.toThrow("status 4");
  });
});

test("MCP start: an engine that is down, or a missing image, is named", async () => {
  const down = await cli(["bridge", image], { env: { DOCKER_HOST: "unix:///nowhere/docker.sock" } });
  expect(down).toMatchObject({
    code: 1,
    stdout: "",
    stderr: expect.stringContaining("/nowhere/docker.sock"),
  });
  await expect(connectImage("proctor/absent")).rejects.toThrow("no image proctor/absent");
  expect((await api.post("bridges", { image, env: ["A"] })).error.message).toContain("env must be a map");
});

test("a server that never answers runs out of time, at the start or in a call", async () => {
  await expect(connectImage(image, { command: "echo waiting; sleep 99", startTimeout: 0.5 })).rejects.toThrow(
    /did not answer initialize.*waiting/s,
  );
  await using connection = await connectImage(image, { timeout: 0.5 });
  await expect(connection.callTool("hang")).rejects.toThrow("in 0.5 s");
  expect(textOf(await connection.callTool("run", { code: 'len(state["cancelled"])' }))).toBe("1");
});

test("a server gets only the variables that are named, and the engine never sees them", async () => {
  await using connection = await connectImage(image, { env: { TOKEN: "s3cret" }, memory: "128m" });
  expect(
    textOf(
      await connection.callTool("run", { code: '[os.environ.get(n) for n in ("TOKEN", "PROCTOR_NO_PULL")]' }),
    ),
  ).toBe("['s3cret', None]");
  const inspected = (await engineContainersOf(docker)).map(({ Id }) => docker.getContainer(Id).inspect());
  expect(JSON.stringify([await Promise.all(inspected), await containersOf()])).not.toContain("s3cret");
  const limit =
    "[open(p).read() for p in ('/sys/fs/cgroup/memory.max', '/sys/fs/cgroup/memory/memory.limit_in_bytes') if os.path.exists(p)]";
  const code = `[int(${limit}[0]), os.listdir('/sys/class/net')]`;
  expect(textOf(await connection.callTool("run", { code }))).toBe(`[${2 ** 27}, ['lo']]`);
});

test("tools are chosen, transformed and prefixed, and one that is left out cannot be called", async () => {
  const transform = (tool) => (tool.name === "shout" ? null : { ...tool, name: tool.name.toUpperCase() });
  await using connection = await connectImage(image, { exclude: ["r*", "evaluate"], transform, prefix: "p" });
  expect(connection.tools.map(({ name }) => name)).toEqual(["p_ECHO", "p_COUNT"]);
  expect(textOf(await connection.callTool("p_COUNT"))).toBe("1");
  await expect(connection.callTool("p_run")).rejects.toThrow("no tool");

  await using door = await doors.http(image, { include: ["count"], prefix: "p" });
  expect((await door.client.listTools()).tools.map(({ name }) => name)).toEqual(["p_count"]);
  expect(await call(door.client, "p_count")).toBe("1");
  for (const name of ["count", "p_run"]) await expect(call(door.client, name)).rejects.toThrow("no tool");
});

test("each session of a bridge has a process of its own, and the bridge ends at its time to live", async () => {
  const { id } = await api.post("bridges", { image, ttl: 4 });
  for (const options of [{}, { versionNegotiation: { mode: "auto" } }]) {
    const client = newClient(options);
    await client.connect(api.mcp(`bridges/${id}`));
    expect(await call(client, "count")).toBe("1");
    await client.close();
  }
  await expect
    .poll(async () => (await api.send("GET", `bridges/${id}`)).status, { timeout: 20_000 })
    .toBe(404);
});

test("a bridge can be a folder with a Dockerfile, and answers a request that is piped in before it ends", async () => {
  const { child, ended } = startCli(["bridge", folderOf({ Dockerfile: `FROM ${image}` })]);
  child.stdin.end('{"jsonrpc": "2.0", "id": 1, "method": "ping"}\n');
  expect(await ended).toMatchObject({ code: 0, stdout: '{"jsonrpc":"2.0","id":1,"result":{}}\n' });
});
