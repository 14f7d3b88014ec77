import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { listenOn } from "../../src/http-server.js";
import { Agent, Environment, textOf } from "../../src/index.js";
import { HttpEndpoint } from "../../src/mcp/http-endpoint.js";

const PINNED = { pin: "2026-07-28" };

async function connect(url, mode, fetch?) {
  const client = new Client({ name: "test", version: "1" }, { versionNegotiation: { mode } });
  await client.connect(new StreamableHTTPClientTransport(new URL(url), { fetch }));
  onTestFinished(() => client.close());
  return client;
}

async function listen(fetch) {
  const server = await listenOn("127.0.0.1", 0, fetch);
  onTestFinished(() => server.close().catch(() => {}));
  return server;
}

const counter = () =>
  new Environment().tool("count", {}, (_, { rollout: { state } }) => {
    state.count = (state.count ?? 0) + 1;
    return state.count;
  });
const count = async (client) => textOf(await client.callTool({ name: "count" }));

describe("a served environment", () => {
  test.each([
    ["auto", ["", ""]],
    [PINNED, ["?rollout=a", "?rollout=b"]],
  ])("gives each client of %j a rollout of its own", async (mode, ends) => {
    await using server = await counter().serve({ port: 0 });
    const [one, other] = await Promise.all(ends.map((end) => connect(server.url + end, mode)));
    expect([await count(one), await count(other), await count(one)]).toEqual(["1", "1", "2"]);
  });

  test("tells a client that speaks only 2026 how to name its rollout", async () => {
    const app = await counter().httpApp();
    const bodies = [];
    const fetch = async (url, init) => {
      const response = await app.request(url, init);
      bodies.push(await response.clone().text());
      return response;
    };
    await expect(connect("http://localhost/", PINNED, fetch)).rejects.toThrow();
    expect(bodies[0]).toContain("?rollout=NAME");
  });

  test("tells a 2026 client when its own tools change", async () => {
    const env = new Environment().group("more", { active: false }).tool("extra", { group: "more" }, () => "");
    await using server = await env
      .tool("unlock", {}, (_, { rollout }) => rollout.setGroups(["more"], true))
      .serve({ port: 0 });
    const [one, other] = await Promise.all(
      ["a", "b"].map((name) => connect(`${server.url}?rollout=${name}`, PINNED)),
    );
    const heard = vi.fn();
    one.setNotificationHandler("notifications/tools/list_changed", heard);
    await one.listen({ toolsListChanged: true });
    await one.callTool({ name: "unlock" });
    await expect.poll(() => heard, { timeout: 30_000 }).toHaveBeenCalled();
    expect((await other.listTools()).tools.map(({ name }) => name)).toEqual(["unlock"]);
  });

  test("refuses a foreign origin when it is mounted", async () => {
    const app = await counter().httpApp({ allowedOrigins: ["https://ours.test"] });
    const statusFrom = async (origin) =>
      (await app.request("/", { method: "POST", headers: { origin } })).status;
    expect(
      await Promise.all(
        ["https://theirs.test", "https://ours.test", "http://localhost:3000"].map(statusFrom),
      ),
    ).toEqual([403, expect.not.toBeOneOf([403]), expect.not.toBeOneOf([403])]);
  });
});

test("a server that speaks only 2026 is reached, with the headers that its tools ask for", async () => {
  const handler = createMcpHandler(
    () => {
      const server = new McpServer({ name: "new", version: "1" });
      const inputSchema = z.object({ region: z.string().meta({ "x-mcp-header": "Region" }) });
      server.registerTool("where", { inputSchema }, (_, { http }) => ({
        content: [{ type: "text", text: http.req.headers.get("mcp-param-region") }],
      }));
      return server;
    },
    { legacy: "reject" },
  );
  const { url } = await listen(handler.fetch);
  await using env = await new Environment().connectUrl(url).connect();
  expect(textOf(await env.callTool({ name: "where", arguments: { region: "north" } }))).toBe("north");
});

test("the session that makes room is the least recently used one that is idle", async () => {
  let [finish, isWaiting] = [() => {}, false];
  const connectServer = (transport) => {
    const server = new McpServer({ name: "s", version: "1" });
    server.registerTool(
      "wait",
      {},
      () =>
        new Promise((resolve) => {
          [finish, isWaiting] = [() => resolve({ content: [] }), true];
        }),
    );
    return server.connect(transport);
  };
  const endpoint = new HttpEndpoint(connectServer, { sessions: 3, bytes: 10_000 });
  const open = () =>
    connect("http://localhost/", "legacy", (url, init) => endpoint.fetch(new Request(url, init)));
  const busy = await open();
  const waiting = busy.callTool({ name: "wait" });
  await expect.poll(() => isWaiting).toBe(true);
  const [used, unused] = [await open(), await open()];
  await used.ping();
  await open();
  finish();
  await waiting;
  expect(
    (await Promise.allSettled([busy, used, unused].map((client) => client.ping()))).map(
      ({ status }) => status,
    ),
  ).toEqual(["fulfilled", "fulfilled", "rejected"]);
});

describe("a connected server that is lost gives no score", () => {
  class Caller extends Agent<string> {
    getSystemMessages = () => [];
    formatBlocks = () => ["Go."];
    formatToolResults = (_, results) => results.map(textOf);
    getResponse = async (messages) => ({
      content: "",
      toolCalls: messages.length > 1 ? [] : [{ name: "t", arguments: {} }],
    });
  }

  /** Plays a scenario on a server, with `fault` between the connection and the call, and `run` as the tool. */
  async function playWith(fault, run = (_server) => "ran") {
    const app = await new Environment().tool("t", {}, () => run(server)).httpApp();
    const server = await listen(app.fetch);
    const env = new Environment().connectUrl(server.url);
    const scenario = env.scenario("s", {}, async function* () {
      await fault({ app, server });
      yield "Go.";
      yield 0;
    });
    return new Caller().run(scenario());
  }

  test.each([
    ["it has stopped", ({ server }) => server.close(), undefined],
    ["it has forgotten the session", ({ app }) => app.close(), undefined],
    ["it stops during the call", () => {}, (server) => new Promise(() => setTimeout(server.close, 100))],
  ])("when %s", async (_, fault, run) => {
    await expect(playWith(fault, run)).rejects.toMatchObject({
      code: "server_lost",
      blame: "infrastructure",
    });
  });

  test("but a tool's own error is the agent's to deal with", async () => {
    expect(
      (
        await playWith(
          () => {},
          () => Promise.reject(new Error("fetch failed")),
        )
      ).reward,
    ).toBe(0);
  });
});
