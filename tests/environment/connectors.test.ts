import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { getRequestListener } from "@hono/node-server";
import { createRoute, OpenAPIHono } from "@hono/zod-openapi";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { McpServer } from "@modelcontextprotocol/server";
import { Hono } from "hono";
import { describe, expect, test } from "vitest";
import { Environment, evaluate, textOf, z } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { newClient, openApi } from "../support/api.js";
import { cli, startCli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { plainServerImage } from "../support/images.js";
import { webServer } from "../support/web-server.js";

const { proctor, containersOf } = await openProctor();
const api = await openApi(proctor);
const image = await plainServerImage(proctor);
const names = (env) => env.listTools().map(({ name }) => name);
const use = async (env, name: string, args = {}) => textOf(await env.callTool(name, args));
const saying = (text: string, name = "say") => {
  const server = new McpServer({ name: text, version: "1" });
  server.registerTool(name, {}, () => ({ content: [{ type: "text", text }] }));
  return server;
};

describe("two servers with one name for a tool", () => {
  const both = (conflicts) =>
    new Environment("e", { conflicts })
      .connectServer(saying("one"), { alias: "a" })
      .connectServer(saying("two"), { alias: "mcp/b:1" });

  test.each([
    ["prefix", { say: "one", mcp_b_1_say: "two" }],
    ["first_wins", { say: "one" }],
    ["last_wins", { say: "two" }],
  ])("under %s give %j", async (conflicts, expected) => {
    await using env = await both(conflicts).connect();
    expect(
      Object.fromEntries(await Promise.all(names(env).map(async (name) => [name, await use(env, name)]))),
    ).toEqual(expected);
  });

  test("under error are refused", () =>
    expect(both("error").connect()).rejects.toThrow("Both a and mcp/b:1 have a tool say"));
});

test("rollouts can share a server in this process, whose names are made fit for providers", async () => {
  const env = new Environment().connectServer(saying("hi", "a.b"), { prefix: "p" });
  expect(() => env.listTools()).toThrow("not connected");
  const [first, second] = await Promise.all([env.task().start(), env.task().start()]);
  await first.close();
  expect(await use(second, "p_a_b")).toBe("hi");
  await second.close();
});

test.each([
  ["an image", (env) => env.connectImage(image)],
  ["a published environment", (env) => env.connectHub("team/plain", { url: api.url, token: "secret" })],
])("each rollout gets a fresh container of %s, which ends with it", async (_, connect) => {
  await api.send("PUT", `environments/${encodeURIComponent("team/plain")}`, {
    image,
    env: { TOKEN: "s3cret" },
  });
  const env = connect(new Environment());
  env.scenario("s", {}, async function* () {
    yield "Count.";
    yield Number(await use(env, "count")) + (await use(env, "_secret")).length;
  });
  const results = await evaluate(env.task("s"), (rollout) => rollout.callTool("count"), { group: 3 });
  expect(results.map(({ score, error }) => score ?? error)).toEqual([8, 8, 8]);
  expect(await containersOf()).toEqual([]);
});

test("published environments are listed without their secrets, and can be withdrawn", async () => {
  expect(await api.get("environments")).toEqual({ items: [{ name: "team/plain", image }] });
  await api.send("DELETE", "environments/team%2Fplain");
  await expect(
    new Environment().connectHub("team/plain", { url: api.url, token: "secret" }).connect(),
  ).rejects.toThrow("No environment team/plain");
});

describe("an HTTP API", async () => {
  const app = new OpenAPIHono();
  const Node = z.object({ name: z.string() }).meta({ id: "Node" });
  const request = {
    params: z.object({ id: z.string() }),
    query: z.object({ tag: z.array(z.string()).optional() }),
    body: { content: { "application/json": { schema: Node } } },
  };
  const route = createRoute({
    method: "put",
    path: "/users/{id}",
    operationId: "put_user",
    request,
    responses: {},
  });
  app.openapi(route, ({ req, json }) =>
    json([req.param("id"), req.queries("tag"), req.valid("json"), req.header("x-key")]),
  );
  app.post("/notes/:id{[0-9]+}", async ({ req, json }) =>
    json([req.param("id"), req.query(), await req.json()], 418),
  );
  const withDocument = new Hono()
    .get("/openapi.json", (call) => call.json(app.getOpenAPI31Document({ openapi: "3.1.0" })))
    .route("/", app);
  const { url } = await webServer(getRequestListener(withDocument.fetch));
  const headers = { "x-key": "k" };

  test.each([
    ["its OpenAPI document", () => new Environment().connectOpenApi(`${url}/openapi.json`, { headers })],
    ["its Hono app", () => new Environment().connectHono(app, { headers, includeHidden: false })],
  ])("becomes tools by %s, and arguments stay text", async (_, make) => {
    await using env = await make().connect();
    expect(env.listTools()).toMatchObject([
      {
        name: "put_user",
        inputSchema: { properties: { name: { type: "string" } }, required: ["id", "name"] },
      },
    ]);
    expect(JSON.parse(await use(env, "put_user", { id: "../a?b", tag: ["x&y", "z"], name: "é" }))).toEqual([
      "../a?b",
      ["x&y", "z"],
      { name: "é" },
      "k",
    ]);
    expect(await use(env, "put_user", { id: "..", name: "" })).toContain("more than dots");
  });

  test("a route with no schema becomes a tool too, and its failure an error", async () => {
    const result = await new Environment()
      .connectHono(app)
      .callTool("post_notes_id", { id: "1", query: { a: "b" }, body: [2] });
    expect([result.isError, textOf(result)]).toEqual([true, 'HTTP 418: ["1",{"a":"b"},[2]]']);
  });
});

describe("a served environment", () => {
  const served = new Environment("My Shop_2")
    .tool("who", {}, (_, { headers, progress }) => {
      progress("Looking");
      return headers.get("x-user");
    })
    .tool("add", {}, (_, { rollout: { state } }) => ++state.total);
  served.scenario(
    "count",
    { input: z.object({ start: z.number(), word: z.string() }) },
    async function* ({ start, word }, { state }) {
      state.total = start;
      const answer = yield `Say ${word}.`;
      if (answer) yield { score: state.total, feedback: answer };
    },
  );

  test.each(["streamable-http", "sse"])(
    "over %s has headers, progress, and a scenario for each client",
    async (transport) => {
      await using server = await served.serve({ transport, port: 0 });
      expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
      await using env = new Environment().connectUrl(server.url, { headers: { "x-user": "ada" } });
      const heard = [];
      expect(
        textOf(await env.callTool("who", {}, { onProgress: ({ message }) => heard.push(message) })),
      ).toBe("ada");
      expect(heard).toEqual(["Looking"]);

      const tasks = [
        env.task("count", { start: 10, word: "42" }),
        env.task("my-shop-2:count", { start: 20, word: "b" }),
      ];
      const results = await evaluate(
        tasks,
        async (rollout) => (await rollout.callTool("add")) && JSON.stringify({ content: rollout.prompt }),
      );
      expect(results).toMatchObject([{ score: 11, feedback: '{"content":"Say 42."}' }, { score: 21 }]);
      expect(await evaluate(tasks[0], () => "")).toMatchObject([
        { score: null, error: { code: "bad_result" } },
      ]);
    },
  );

  test("refuses a web page's requests", async () => {
    await using server = await served.serve({ port: 0 });
    expect(
      (await fetch(server.url, { method: "POST", headers: { origin: "http://evil.test" } })).status,
    ).toBe(403);
  });

  test.each(["legacy", { pin: "2026-07-28" }])(
    "mounts in a Hono app with no sessions, for a client of %j",
    async (mode) => {
      const app = new Hono().route("/tools/mcp", await served.httpApp({ stateless: true }));
      const transport = new StreamableHTTPClientTransport(new URL("http://app.test/tools/mcp"), {
        fetch: (url, init) => app.request(url, init),
        requestInit: { headers: { "x-user": "ada" } },
      });
      const client = newClient({ versionNegotiation: { mode } });
      await client.connect(transport);
      expect([textOf(await client.callTool({ name: "who" })), transport.sessionId]).toEqual([
        "ada",
        undefined,
      ]);
      await expect(client.getPrompt({ name: "my-shop-2:count" })).rejects.toThrow("needs a session");
    },
  );
});

describe("proctor dev", () => {
  const source = `import { Environment } from "proctor"; import { NAME } from "./name.js";
    export const env = new Environment().tool(NAME, {}, (): string => { console.log("noise"); return "ran"; });`;
  const named = (name: string) => `export const NAME = "${name}";`;

  test("reloads for a connected client, and keeps the last good version", async () => {
    const cwd = folderOf({ "env.ts": source, "name.ts": named("first") });
    const { child, output, ended } = startCli(["dev", "env.ts:env", "--port", "0"], { cwd });
    const soon = (read) => expect.poll(read, { timeout: 30_000 });
    try {
      await soon(() => output.stderr).toContain("Serving");
      await using env = await new Environment().connectUrl(/http\S+mcp/.exec(output.stderr)[0]).connect();
      writeFileSync(join(cwd, "name.ts"), "export const = ;");
      await soon(() => output.stderr).toMatch(/name.ts:1.*still served/s);
      expect(await use(env, "first")).toBe("ran");
      writeFileSync(join(cwd, "name.ts"), named("second"));
      await soon(() => names(env)).toEqual(["second"]);
    } finally {
      child.kill();
    }
    expect((await ended).code).toBe(0);
  });

  test("serves on stdio, as an MCP config starts it", async () => {
    const cwd = folderOf({ "env.ts": source, "name.ts": named("only") });
    await using env = new Environment().connectMcpConfig({
      mcpServers: {
        dev: {
          command: process.execPath,
          args: [packagePath("dist/cli/main.js"), "dev", "env.ts", "--stdio"],
          cwd,
        },
      },
    });
    expect(await use(env, "only")).toBe("ran");
  });

  test("says when a file exports no environment", async () => {
    expect(await cli(["dev", "a.ts"], { cwd: folderOf({ "a.ts": "" }) })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("exports no Environment"),
    });
  });
});
