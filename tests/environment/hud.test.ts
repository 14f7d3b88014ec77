import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test, vi } from "vitest";
import { Environment, loadTask, loadTasks, z } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { imageOf, nodeImage, plainServerImage } from "../support/images.js";

const { proctor, play, printedBy, containersOf } = await openProctor();
const fileOf = (content, name = "tasks.json") =>
  join(
    folderOf({
      [name]: typeof content === "string" || Buffer.isBuffer(content) ? content : JSON.stringify(content),
    }),
    name,
  );

const SHOP = `
from hud import Environment
env = Environment("shop")
cart = []

@env.tool()
def add(item: str) -> str:
    """Add an item."""
    cart.append(item)
    return "added"

@env.tool()
def refund() -> str:
    """Not for agents."""
    return "refunded"

@env.scenario("fill", exclude_tools=["ref*"])
async def fill(count: int, note: str = ""):
    answer = yield f"Add {count} items."
    assert note != "crash"
    yield float("nan") if note == "nan" else len(cart) / count / 2 + (answer == '{"done": 1}') / 2
`;
const withHud = await imageOf(proctor, [
  "RUN uv pip install --quiet hud-python==0.5.41",
  "ENV HUD_TELEMETRY_ENABLED=false",
]);
const shop = await imageOf(
  proctor,
  ["WORKDIR /app", 'CMD ["python", "-m", "hud", "dev", "env:env"]'],
  { "env.py": SHOP },
  withHud,
);
const plain = await plainServerImage(proctor);
const add = { name: "add", arguments: { item: "a" } };
const row = (args) => ({ env: { name: "shop" }, scenario: "fill", args, validation: [add] });

describe("an environment written with hud-python", () => {
  test("runs from a task file to the right rewards, fresh for each rollout", async () => {
    const lines = [row({ count: 1 }), { ...row({ count: 2 }), slug: "two" }]
      .map((each) => JSON.stringify(each))
      .join("\r\n\r\n");
    const ran = await cli([
      "run",
      fileOf(Buffer.from(`\uFEFF${lines}`, "utf16le"), "shop.jsonl"),
      "--image",
      `shop=${shop}`,
      "--json",
    ]);
    expect(ran.json().rollouts).toMatchObject([
      { task: "shop-1", score: 0.5, isolation: "none" },
      { task: "two", score: 0.25 },
    ]);
  });

  test("shows an agent its prompt and visible tools alone, and takes an answer that is JSON", async () => {
    const command = `cat $PROCTOR_PROMPT; proctor tools; for name in refund _hud_submit; do proctor call $name 2>&1; done
      proctor call add '{"item": "a"}'; printf '{"done": 1}' > $PROCTOR_ANSWER`;
    const rollout = await play(await loadTask(fileOf(row({ count: 1 })), { images: { shop } }), { command });
    expect(await printedBy(rollout)).toMatch(
      /^Add 1 items.add: Add an item.\n[^\n]*\n.*no tool refund.\n.*no tool _hud_submit.\nadded\n$/,
    );
    expect(rollout.score).toBe(1);
    expect(await containersOf()).toEqual([]);
  });

  test.each([
    ["crash", "grader_crashed"],
    ["nan", "bad_result"],
  ])("gives no score after a %s, also from task.yaml", async (note, code) => {
    const task = await taskOf({
      environment: { tools: [{ image: shop, env: { HUD_SKIP_VERSION_CHECK: 1 } }] },
      grader: { scenario: "shop:fill", args: { count: 1, note } },
    });
    expect(await play(task)).toMatchObject({ score: null, error: { code, blame: "grader" } });
  });
});

test("hud-python's client completes a scenario of ours, and takes no failure for a score", async () => {
  const env = new Environment("ours").tool(
    "add",
    { input: z.object({ n: z.number() }) },
    ({ n }, { rollout }) => Object.assign(rollout.state, { n }),
  );
  env.scenario("sum", { input: z.object({ goal: z.number() }) }, async function* ({ goal }, { state }) {
    const answer = yield `Reach ${goal}.`;
    if (answer === "done") yield state.n / goal;
  });
  await using server = await env.serve({ port: 0 });
  const script = `
import asyncio, hud
async def main():
    env = hud.Environment("ours").connect_url("${server.url}")
    for answer in ["done", "other"]:
        async with hud.eval(env("sum", goal=4), quiet=True, trace=False) as rollout:
            await rollout.call_tool("add", n=3)
            await rollout.submit(answer)
        print(rollout.prompt, rollout.reward)
asyncio.run(main())`;
  await using sandbox = await proctor.startSandbox({
    image: withHud,
    network: { allow: [new URL(server.url).host] },
  });
  const { stdout, stderr } = await sandbox.exec(["python", "-c", script], { timeout: 100 });
  expect(stdout || stderr).toBe("Reach 4. 0.75\nReach 4. None\n");
});

test("an Environment of ours, in an image, is a task", async () => {
  const contents = `import { Environment, z } from "./dist/environment/index.js";
    let count = 0;
    const env = new Environment("shop").tool("add", {}, () => ++count);
    env.scenario("fill", { input: z.object({ count: z.int() }) }, async function* (args) { yield "Add."; yield count / args.count; });
    await env.serve({ transport: "stdio" });`;
  const options = {
    bundle: true,
    format: "esm",
    platform: "node",
    write: false,
    external: [
      "*/connect-image.js",
      "*/connect-sandbox.js",
      "*/openapi.js",
      "*/hono-routes.js",
      "*/connectors.js",
      "*/ask-model.js",
      "ai",
    ],
  };
  const { outputFiles } = await build({ stdin: { contents, resolveDir: packagePath("") }, ...options });
  const image = await imageOf(
    proctor,
    ['CMD ["node", "/app/env.mjs"]'],
    { "env.mjs": outputFiles[0].text },
    await nodeImage(proctor),
  );
  expect(
    await proctor.validate(await loadTask(fileOf(row({ count: 4 })), { images: { shop: image } })),
  ).toMatchObject({ seed: { score: 0 }, solution: { score: 0.25 } });
});

describe("a v4 task", () => {
  const v4 = (server, more = {}) => ({
    prompt: "Count.",
    mcp_config: { s: server },
    setup_tool: { name: "count" },
    evaluate_tool: { name: "evaluate" },
    ...more,
  });
  const hosted = {
    url: "https://hud.test/mcp",
    headers: { Authorization: "Bearer $HUD_API_KEY", "Mcp-Image": "theirs:1" },
  };
  const load = (task, options = {}) => loadTask(fileOf(task), { images: { "theirs:1": plain }, ...options });

  test.each([hosted, { command: "docker", args: ["run", "--rm", "-i", "-e", "A=1", "theirs:1"] }])(
    "on %j is set up, played and evaluated in a sandbox",
    async (server) => {
      const task = await load(
        v4(server, { agent_config: JSON.stringify({ disallowed_tools: ["r*", "shout"] }) }),
      );
      const rollout = await play(task, { command: "proctor call count; proctor tools | grep -o '^[a-z]*'" });
      expect([rollout.score, await printedBy(rollout)]).toEqual([0.2, "2\necho\ncount\n"]);
    },
  );

  test.each([
    [
      { evaluate_tool: [{ name: "evaluate" }, { name: "echo", arguments: { text: '{"score": 0.5}' } }] },
      { score: 0.3 },
    ],
    [
      { evaluate_tool: [{ name: "evaluate" }, { name: "echo", arguments: { text: "Fine." } }] },
      { score: null, error: { code: "bad_result" } },
    ],
    [{ evaluate_tool: { name: "echo" } }, { score: null, error: { code: "grader_crashed" } }],
    [{ setup_tool: { name: "echo" } }, { score: null, error: { code: "scenario_failed" } }],
  ])("with %j gives %j", async (more, expected) => {
    expect(await play(await load(v4(hosted, more)))).toMatchObject(expected);
  });

  test("starts no command on this machine and reads no variable, unless that is allowed", async () => {
    vi.stubEnv("SHOP_KEY", "k");
    for (const server of [
      { command: "touch", args: ["a"] },
      { command: "docker", args: ["run", "-v", "/:/host", "a"] },
    ])
      await expect(load(v4(server))).rejects.toThrow("--allow-commands");
    for (const server of [
      { url: "http://a.test/$SHOP_KEY" },
      { command: "docker", args: ["run", "-e", "SHOP_KEY", "a"] },
      { command: "a", env: { A: `$\{SHOP_KEY}` } },
    ])
      await expect(load(v4(server), { allowCommands: true })).rejects.toThrow("--allow-env SHOP_KEY");
    const { served } = await load(v4({ command: "a", args: ["$SHOP_KEY", `$\{HOME:none}`] }), {
      allowCommands: true,
      allowEnv: ["SHOP_KEY"],
    });
    expect(served.outside.s.args).toEqual(["k", "none"]);
  });
});

test.each([
  ["a.jsonl", '[]\n{"env": ', /a.jsonl:2: this is not valid JSON/],
  ["a.json", "[]", /holds no task/],
  ["a.json", [row({}), { env: { name: "shop" } }], /a.json, task 2: scenario is required/],
  ["a.json", { ...row({}), env: { name: "other" } }, /--image other=IMAGE/],
  ["a.json", { prompt: "p", mcp_config: { s: { url: "http://a.test" } } }, /evaluate_tool is required/],
])("%s with %j is refused", async (name, content, message) => {
  await expect(loadTasks(fileOf(content, name), { images: { shop } })).rejects.toThrow(message);
});
