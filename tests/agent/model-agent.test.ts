import { describe, expect, test } from "vitest";
import { Agent, createAgent, Environment, textOf } from "../../src/index.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf } from "../support/folders.js";
import { bash, KEY, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor, play } = await openProctor();
const task = await taskOf();
const MODELS = ["gpt-x", "claude-x", "gemini-x", "openai-compatible/org/x"];
const PNG = Buffer.from("89504e470d0a1a0a", "hex");

describe.each([...MODELS.map((model) => [model, {}]), ["openai-compatible/x", { stream: true }]])(
  "%s %j",
  (model, settings) => {
    test("completes a graded rollout through a 429, a cut stream and an empty reply", async () => {
      const both = {
        text: "Looking.",
        calls: [
          ["bash", { command: "cd /tmp; cat /workspace/value.txt" }],
          ["write_file", { path: "new", content: "" }],
        ],
      };
      provider.play(429, both, "cut", 503, {}, bash("pwd; echo 7 > /workspace/value.txt"), {
        text: "It is 7.",
      });
      const rollout = await play(task, { model, systemPrompt: "Be brief.", ...settings });
      expect(rollout.error ?? rollout).toMatchObject({
        score: 7,
        tries: 1,
        // Anthropic reports the usage of a prompt before its stream is cut.
        usage: model === "claude-x" ? { input: 50, output: 25 } : { input: 40, output: 20 },
      });
      expect(provider.requests.at(-1).text).not.toContain("Half a thou");

      const { steps, tools, usage } = await proctor.trajectory(rollout.id);
      expect(steps.map(({ role }) => role).join(" ")).toBe(
        "system user assistant tool tool assistant tool assistant",
      );
      expect(steps.slice(-3)).toMatchObject([
        { toolCalls: [{ name: "bash" }] },
        { text: "/tmp\n", callId: steps.at(-3).toolCalls[0].id, seconds: expect.any(Number) },
        { text: "It is 7." },
      ]);
      expect([tools[0].name, usage]).toEqual(["bash", rollout.usage]);
      expect((await proctor.store.attempts.find(rollout.attempt)).answer).toBe("It is 7.");
    });

    test("sees an image as one, and a long result clipped", async () => {
      const tools = new Environment().tool("look", {}, () => PNG).tool("flood", {}, () => "a".repeat(5000));
      provider.play(
        {
          calls: [
            ["look", {}],
            ["flood", {}],
          ],
        },
        { text: "Seen." },
      );
      await createAgent(model, { tools, maxToolOutput: 100, ...settings }).run("Look.");
      const { text } = provider.requests[1];
      expect(text).toMatch(new RegExp(`(base64,|"data":")${PNG.toString("base64")}"`));
      expect(text).toMatch(/image_url|input_image|inlineData|"source"/);
      expect(text).toContain("4900 bytes left out");
    });
  },
);

test.each(MODELS.filter((model) => model !== "gemini-x"))(
  "broken arguments go back to %s as an error",
  async (model) => {
    provider.play(
      {
        calls: [
          ["t", '{"a": '],
          ["absent", {}],
        ],
      },
      { text: "Sorry." },
    );
    const { answer } = await createAgent(model, { tools: new Environment().tool("t", {}, () => "ran") }).run(
      "Go.",
    );
    expect([answer, provider.requests[1].text]).toEqual([
      "Sorry.",
      expect.stringMatching(/not JSON.*no tool absent/),
    ]);
  },
);

test.each([
  [500, "model_failed", 4],
  [401, "model_refused", 1],
])(
  "when the provider keeps answering %d, the blame is the infrastructure's and the key is told to nobody",
  async (status, code, requests) => {
    provider.play(status);
    const { rollouts } = await proctor.run({
      tasks: [task],
      agent: { model: "claude-x", retries: 1 },
      retries: 1,
    });
    expect(rollouts).toMatchObject([{ score: null, error: { code, blame: "infrastructure" } }]);
    expect(provider.requests).toHaveLength(requests);
    expect(JSON.stringify([rollouts, await proctor.store.trace.of(rollouts[0].id)])).not.toContain(KEY);
  },
);

test.each([
  ["step_limit", { maxSteps: 2 }, bash("true")],
  ["token_limit", { maxTokens: 30 }, bash("true")],
  ["time_limit", { timeout: 1 }, bash("sleep 99")],
  ["context_limit", {}, { error: "prompt is too long" }],
  [undefined, {}, {}],
])("an agent that ends by %s is still graded: %j", async (stopped, settings, then) => {
  provider.play(bash("echo 3 > value.txt"), then);
  const rollout = await play(task, { model: "claude-x", ...settings });
  expect([rollout.score, rollout.stopped]).toEqual([3, stopped]);
});

test("a tool that is not allowed is neither offered nor run", async () => {
  provider.play(bash("echo 9 > value.txt"), { text: "Done." });
  expect(
    (
      await play(task, {
        model: "claude-x",
        allowedTools: ["*_file", "bash"],
        disallowedTools: ["bash", "*_in_*"],
      })
    ).score,
  ).toBe(1);
  expect(provider.requests[0].body.tools.map(({ name }) => name)).toEqual(["view_file", "write_file"]);
});

test("the response agent sends an agent on, until it says to stop", async () => {
  provider.play({ text: "Shall I?" }, { text: "CONTINUE" }, { text: "Done." }, { text: "STOP" });
  const { trajectory } = await createAgent("gpt-x", { responseAgent: "gpt-small" }).run("Go.");
  expect(trajectory.steps.map(({ text }) => text)).toEqual(["Go.", "Shall I?", "Continue.", "Done."]);
});

test("an agent of your own needs four methods, and plays scenarios and tasks alike", async () => {
  class Echo extends Agent<string> {
    getSystemMessages = () => [];
    formatBlocks = (blocks) => blocks.map(({ text }) => text);
    formatToolResults = (_, results) => results.map(textOf);
    getResponse = async (messages) =>
      messages.length > 1
        ? { content: messages[1] }
        : { content: "", toolCalls: [{ name: "bash", arguments: { command: "echo 4 | tee value.txt" } }] };
  }
  const scenario = new Environment()
    .connectSandbox({ proctor })
    .scenario("s", {}, async function* (_, { sandbox }) {
      yield Number(yield "Go.") + Number(await sandbox.files.read("value.txt"));
    });
  expect([(await new Echo().run(scenario())).reward, (await play(task, new Echo())).score]).toEqual([8, 4]);
});

test("the command line runs a server of one's own, and keeps its token ids and log-probabilities", async () => {
  provider.play(bash("echo 2 > value.txt"), { text: "Done." });
  const how = { cwd: folderOf(), env: { OPENAI_BASE_URL: "" } };
  const run = (...flags: string[]) =>
    cli(["run", taskFolder(), "--agent", "openai-compatible/x", ...flags], how);
  expect((await run()).stderr).toContain("--base-url");
  expect((await run("--base-url", `${provider.url}/v1`, "--agent-option", "logprobs=true")).stdout).toMatch(
    /sample +1\/1 +2 .*30 tokens/s,
  );
  expect((await cli(["trajectory", "--json"], how)).json().steps[1]).toMatchObject({
    promptTokenIds: [1, 2],
    tokenIds: [7, 7, 7, 7, 7],
    logprobs: Array(5).fill({ token: "t", logprob: -0.5 }),
  });
});

test("more fields for a request join those that it has", async () => {
  provider.play({ text: "Done." });
  await createAgent("gemini-x", {
    temperature: 0.5,
    logprobs: true,
    extraBody: { generationConfig: { seed: 1 } },
  }).run("Go.");
  expect(provider.requests[0].body.generationConfig).toEqual({
    temperature: 0.5,
    responseLogprobs: true,
    seed: 1,
  });
});
