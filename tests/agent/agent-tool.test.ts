import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { createOpenAI } from "@ai-sdk/openai";
import { expect, test } from "vitest";
import { AgentTool, createAgent, Environment, evalOnly, mediaTools, textOf, z } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { bash, providerServer } from "../support/provider-server.js";
import { webServer } from "../support/web-server.js";

const provider = await providerServer();
const { proctor, play, containersOf } = await openProctor();

const input = z.object({
  job: z.string(),
  expected: evalOnly(z.string()).default("1"),
  limit: z.int().optional(),
});
const specialist = new Environment()
  .connectSandbox({ proctor })
  .scenario("work", { description: "Works.", input }, async function* ({ job, expected }) {
    yield { score: Number((yield `Specialist: ${job}`) === expected), feedback: `Expected ${expected}.` };
  });
const withSpecialist = (settings = {}) =>
  new AgentTool(specialist(), { agent: createAgent("claude-small", settings) }).addTo(new Environment());
const call = (job: string) => ["work", { job }];
const isSpecialist = ({ body }) => body.model === "claude-small";
const typesOf = (events) => events.map(({ type }) => type).filter((type) => type.startsWith("tool.agent"));

test("an eval-only argument is absent from the schema and cannot be passed, while an optional one stays", async () => {
  const env = withSpecialist();
  expect(Object.keys(env.listTools()[0].inputSchema.properties)).toEqual(["job", "limit"]);
  expect(textOf(await env.callTool("work", { job: "j", expected: "x" }))).toContain('no field "expected"');
});

test("each call has a fresh context and its own sandbox, and all nests in the rollout's one trace", async () => {
  provider.script = (request) => {
    if (!isSpecialist(request))
      return request.made ? { text: "Both done." } : { calls: [call("a"), call("b")] };
    return request.made
      ? { text: request.body.messages.at(-1).content[0].content.trim() }
      : bash("echo >> marks; wc -l < marks");
  };
  const rollout = await play(await taskOf(), createAgent("claude-x", { tools: withSpecialist() }));
  const { steps, usage } = await proctor.trajectory(rollout.id);
  const results = steps.filter(({ role }) => role === "tool");
  expect(results.map(({ text }) => JSON.parse(text))).toEqual(
    Array(2).fill({ status: "success", answer: "1", reward: 1 }),
  );
  expect(results.map(({ agent }) => `${agent.steps[0].text} ${agent.steps.length}`).sort()).toEqual([
    "Specialist: a 4",
    "Specialist: b 4",
  ]);
  expect([usage.input, rollout.usage.input]).toEqual([60, 60]);
  expect(
    typesOf(await proctor.store.trace.of(rollout.id))
      .sort()
      .join(),
  ).toBe("tool.agent.invoked,tool.agent.invoked,tool.agent.output,tool.agent.output");
  expect(await containersOf()).toEqual([]);
});

test("the caller's token budget ends the specialist too", async () => {
  provider.script = (request) => (isSpecialist(request) ? bash("true") : { calls: [call("a")] });
  const { stopped, usage, trajectory } = await createAgent("claude-x", {
    tools: withSpecialist(),
    maxTokens: 45,
  }).run("Go.");
  expect([stopped, usage.input + usage.output]).toEqual(["token_limit", 45]);
  expect(JSON.parse(trajectory.steps.at(-1).text)).toMatchObject({
    status: "blocked",
    stopped: "token_limit",
  });
});

test("cancelling reaches down, and the specialist's sandbox goes", async () => {
  const abort = new AbortController();
  const events = [];
  provider.script = (request) => (isSpecialist(request) ? bash("sleep 99") : { calls: [call("a")] });
  const running = createAgent("claude-x", { tools: withSpecialist() }).run("Go.", {
    signal: abort.signal,
    onEvent: (event) => events.push(event),
  });
  await expect
    .poll(async () => JSON.stringify(await containersOf()), { timeout: 60_000 })
    .toContain("sleep 99");
  abort.abort();
  await expect(running).rejects.toThrow("aborted");
  await expect
    .poll(() => typesOf(events), { timeout: 10_000 })
    .toEqual(["tool.agent.invoked", "tool.agent.error"]);
  expect(await containersOf()).toEqual([]);
});

test("an agent that calls itself stops at the limit of depth", async () => {
  const env = new Environment();
  const again = env.scenario("again", {}, async function* () {
    yield* ["Call yourself.", 1];
  });
  new AgentTool(again(), { agent: "claude-x" }).addTo(env);
  provider.script = ({ made }) => (made ? { text: "Done." } : { calls: [["again", {}]] });
  const { events } = await createAgent("claude-x", { maxDepth: 2 }).run(again());
  expect(typesOf(events).map((type) => type.slice(11))).toEqual([
    "invoked",
    "invoked",
    "invoked",
    "error",
    "output",
    "output",
  ]);
});

test("a specialist whose provider fails is no low score for its caller", async () => {
  provider.script = (request) => (isSpecialist(request) ? 401 : { calls: [call("a")] });
  expect(await play(await taskOf(), createAgent("claude-x", { tools: withSpecialist() }))).toMatchObject({
    score: null,
    error: { blame: "infrastructure" },
  });
});

test("the supervisor example has one specialist write a program, and another run it on data", async () => {
  const program = "import sys, statistics; print(statistics.median(map(float, sys.stdin)))";
  const last = ({ body }) => body.messages.at(-1).content[0].content;
  provider.script = (request) => {
    const { made, text } = request;
    if (text.includes("Write main.py"))
      return made ? { text: program } : { calls: [["write_file", { path: "main.py", content: program }]] };
    if (text.includes("is in latencies.txt"))
      return made ? { text: last(request) } : bash("python3 main.py < latencies.txt");
    const answer = made && JSON.parse(last(request)).answer;
    return [
      { calls: [["write_program", { specification: "Median." }]] },
      { calls: [["analyse_latencies", { program: answer, question: "Median?" }]] },
      { text: answer },
    ][made];
  };
  const { stdout } = await promisify(execFile)(process.execPath, [
    packagePath("examples/supervisor.mjs"),
    "claude-x",
  ]);
  expect(stdout).toMatch(
    /write_program: success, reward 1\nanalyse_latencies: success, reward 1\n.*120.*Reward: 1\n$/s,
  );
});

const PNG = Buffer.from("89504e470d0a1a0a", "hex");
const media = await webServer((request, response) => {
  request.resume();
  const reply = {
    "/images/generations": { data: [{ b64_json: PNG.toString("base64") }] },
    "/audio/transcriptions": { text: "Heard." },
  }[request.url];
  response.end(reply ? JSON.stringify(reply) : "sound");
});

test("the media tools make and read images and speech, in the sandbox", async () => {
  await using sandbox = await proctor.startSandbox({ image: "proctor/base" });
  const openai = createOpenAI({ baseURL: media.url });
  const env = mediaTools(sandbox, {
    image: openai.image("i"),
    speech: openai.speech("s"),
    transcription: openai.transcription("t"),
    vision: createOpenAI({ baseURL: provider.url }).chat("v"),
  });
  provider.play({ text: "A cat." });
  await env.callTool("generate_image", { prompt: "A cat", path: "a.png" });
  await env.callTool("speak", { text: "Hi", path: "a.mp3" });
  expect([await sandbox.files.read("a.png"), String(await sandbox.files.read("a.mp3"))]).toEqual([
    PNG,
    "sound",
  ]);
  expect(textOf(await env.callTool("describe_image", { path: "a.png", question: "What?" }))).toBe("A cat.");
  expect(textOf(await env.callTool("transcribe", { path: "a.mp3" }))).toBe("Heard.");
});
