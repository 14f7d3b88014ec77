import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { Environment, ToolSuspended, textOf, z } from "../../src/index.js";

const names = (env) => env.listTools().map(({ name }) => name);
const asAgent = async (env, name: string, args = {}, options = {}) =>
  textOf(await env.callTool({ name, arguments: args }, options));

test("arguments are checked, and a tool's failure is a result", async () => {
  const env = new Environment()
    .tool("add", { input: z.object({ a: z.number(), b: z.number().default(1) }) }, ({ a, b }) => ({
      sum: a + b,
    }))
    .tool(
      "plain",
      { input: { type: "object", properties: { a: { type: "string" } }, required: ["a"] } },
      () => Promise.reject(new Error("Oops")),
    );
  expect(await env.callTool("add", { a: 2 })).toEqual({
    content: [{ type: "text", text: '{"sum":3}' }],
    structuredContent: { sum: 3 },
  });
  expect(await asAgent(env, "add", { a: "2" })).toBe('a must be a number, not "2".');
  expect([await asAgent(env, "plain"), await asAgent(env, "plain", { a: "" })]).toEqual([
    "a is required.",
    "Oops",
  ]);
  await expect(env.callTool("misspelt")).rejects.toThrow("no tool misspelt");
  expect(() => env.tool("add", {})).toThrow("already");
});

test("presets and the context reach the tool, and the model can neither see nor set them", async () => {
  const input = z.object({ to: z.string(), key: z.string() });
  const env = new Environment("e", { context: { user: "u" } }).tool(
    "send",
    { input, preset: { key: "k" } },
    ({ to, key }, { context }) => to + key + context.user,
  );
  expect(env.listTools()[0].inputSchema).toEqual({
    type: "object",
    properties: { to: { type: "string" } },
    required: ["to"],
  });
  expect(await asAgent(env, "send", { to: "t", key: "forged" })).toBe("tku");
  await using rollout = await env.task().start({ context: { user: "v" } });
  expect(await asAgent(rollout, "send", { to: "t" })).toBe("tkv");
});

test("an agent reaches no hidden tool and no inactive group, and switches only its own rollout's open groups", async () => {
  const env = new Environment()
    .group("basic")
    .group("extra", { active: false })
    .group("admin", { active: false, locked: true });
  for (const group of ["basic", "extra", "admin"]) env.tool(group, { group }, () => "ran");
  env.tool("_check", {}, () => "ran").groupSwitch();
  await using rollout = await env.task().start();
  for (const name of ["extra", "_check"]) expect(await asAgent(rollout, name)).toContain("no tool");
  expect(textOf(await rollout.callTool("_check"))).toBe("ran");
  expect(await asAgent(rollout, "reset_equipped_tools", { groups: ["admin"] })).toContain(
    "must be basic or extra",
  );
  await asAgent(rollout, "reset_equipped_tools", { groups: ["extra"] });
  env.setGroups(["admin"], true);
  expect([names(rollout), names(env)]).toEqual([
    ["extra", "admin", "reset_equipped_tools"],
    ["basic", "admin", "reset_equipped_tools"],
  ]);
});

test("a tool reports progress, and is told when it runs out of time or is cancelled", async () => {
  const [heard, signals] = [[], []];
  const env = new Environment("e", { timeout: 0.05 }).tool("slow", {}, (_, { progress, signal }) => {
    signals.push(signal);
    progress("Started", 2);
    return new Promise(() => {});
  });
  expect(await asAgent(env, "slow", {}, { onProgress: (each) => heard.push(each) })).toContain(
    "did not finish in 0.05 s",
  );
  expect(heard).toEqual([{ progress: 1, total: 2, message: "Started" }]);
  await expect(env.callTool("slow", {}, { signal: AbortSignal.timeout(1) })).rejects.toThrow("aborted");
  expect(signals.map(({ aborted }) => aborted)).toEqual([true, true]);
});

test.each([
  [true, "aabb"],
  [false, "abab"],
])("with parallel %s, calls go %s", async (parallel, order) => {
  let seen = "";
  const env = new Environment("e", { parallel }).tool("t", {}, async () => {
    seen += "a";
    await sleep(5);
    seen += "b";
  });
  const replies = await env.callTools([
    { type: "text", text: "Hm." },
    ...["1", "2"].map((id) => ({ type: "tool_use", id, name: "t", input: {} })),
  ]);
  expect([seen, replies.map(({ tool_use_id }) => tool_use_id)]).toEqual([order, ["1", "2"]]);
});

test("deletion can be locked", () => {
  const [open, locked] = [true, false].map((allowDeletion) =>
    new Environment("e", { allowDeletion }).tool("t", {}),
  );
  open.removeTool("t");
  expect(() => locked.removeTool("t")).toThrow("allows no");
  expect([names(open), names(locked)]).toEqual([[], ["t"]]);
});

test.each(["schema", "throws"])("the tool `%s` suspends, and takes its result from outside", async (name) => {
  const input = z.object({ q: z.string() });
  const env = new Environment()
    .tool("schema", { input })
    .tool("throws", { input }, () => Promise.reject(new ToolSuspended("Ask.")));
  expect(env.isExternalTool(name)).toBe(name === "schema");
  await expect(env.callTool(name, { q: "a" })).rejects.toMatchObject({
    name: "ToolSuspended",
    call: { name, arguments: { q: "a" } },
  });
  expect(await asAgent(env, name, { q: "a" }, { onSuspend: (call) => `${call.arguments.q}!` })).toBe("a!");
});

test("mock mode opens no connection and runs no tool", async () => {
  let count = 0;
  const env = new Environment()
    .tool("real", {}, () => ++count)
    .connectServer(() => {
      count++;
      throw new Error("Opened.");
    });
  await env.mock().mockTool("navigate", "Arrived.").connect();
  expect(names(env)).toEqual(["real", "navigate"]);
  expect([await asAgent(env, "navigate"), await asAgent(env, "real"), count]).toEqual([
    "Arrived.",
    "mock result of real",
    0,
  ]);
  await expect(env.unmock().callTool("real")).rejects.toThrow("Opened.");
});
