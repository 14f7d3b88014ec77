import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { recordsOf } from "../../src/export/formats.js";
import { openExport } from "../../src/export/run-export.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { bash, completion, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor, play, lines, printedBy } = await openProctor();
const task = await taskOf();
const SOLVE = "echo 5 > value.txt";
const user = { role: "user", content: "Hi" };
const post = (url: string, body: object) =>
  `curl -s "${url}" -H 'anthropic-version: 1' -d '${JSON.stringify(body)}'`;
const ask = (model: string, more = {}) =>
  post("$ANTHROPIC_BASE_URL/v1/messages", { model, max_tokens: 9, stream: true, messages: [user], ...more });
const chat = (more = {}) =>
  post("$OPENAI_BASE_URL/chat/completions", { model: "m", messages: [user], ...more });
const NO_CREDIT = { error: "Your credit balance is too low." };
const OVERLOADED = {
  headers: { "retry-after": "0" },
  raw: [
    { type: "message_start", message: { id: "m", model: "m", usage: { input_tokens: 7, output_tokens: 0 } } },
    { type: "error", error: { type: "overloaded_error", message: "Overloaded" } },
  ],
};

async function exported(id: string, format) {
  const records = [];
  for await (const record of recordsOf(await openExport(proctor.store, id), format)) records.push(record);
  return records;
}

describe("the gateway", () => {
  test("retries an overload inside a stream, so the program sees only the reply", async () => {
    provider.play(OVERLOADED, { text: "Hello." });
    const rollout = await play(task, { command: ask("m") });
    expect(await printedBy(rollout)).not.toContain("Overloaded");
    expect(rollout).toMatchObject({ score: 1, model: "m", usage: { input: 17 } });
    expect((await proctor.trajectory(rollout.id)).steps.map(({ text }) => text)).toEqual(["Hi", "Hello."]);
    expect(provider.requests[0].body.cache_control).toEqual({ type: "ephemeral" });
  });

  test("gives no score after a fault, even if a token count or another model answers later", async () => {
    provider.play({ text: "Hello." }, OVERLOADED, { text: "Hello." });
    const agent = { command: [ask("m"), ask("m"), ask("small")].join(";"), retries: 0 };
    const { rollouts } = await proctor.run({ tasks: [task], agent, retries: 0 });
    expect(rollouts).toMatchObject([
      { score: null, error: { code: "model_failed", message: expect.stringContaining("Overloaded") } },
    ]);
  });

  test("marks an overflow, which before any reply is a configuration error", async () => {
    provider.play({ text: "Hello." }, { error: "prompt is too long" });
    expect(await play(task, { command: `${ask("m")}; ${ask("m")}` })).toMatchObject({
      score: 1,
      stopped: "context_limit",
    });
    expect(await play(task, { command: ask("m") })).toMatchObject({
      score: null,
      error: { code: "prompt_too_long" },
    });
  });

  test("grades a program that asks for a model that does not exist after it has had a reply", async () => {
    provider.play({ text: "Hello." }, 404);
    expect((await play(task, { command: `${ask("m")}; ${ask("absent")}` })).score).toBe(1);
  });

  test("stops the program's clock while it waits, and then ends it at its time limit", async () => {
    provider.play();
    provider.script = () => sleep(2200, { text: "Hello." });
    const rollout = await play(task, { command: `${ask("m")}; ${SOLVE}; sleep 99`, timeout: 2 });
    expect(rollout).toMatchObject({ score: 5, stopped: "time_limit", agent: { timedOut: true } });
  });

  test("asks for token ids on behalf of a program, which still gets its stream", async () => {
    provider.play({ text: "Hello." });
    const { id, rollouts } = await proctor.run({
      tasks: [task],
      agent: { command: chat({ stream: true }), logprobs: true, temperature: 0.5 },
    });
    expect(provider.requests[0].body).toMatchObject({
      stream: false,
      return_token_ids: true,
      temperature: 0.5,
    });
    expect(await printedBy(rollouts[0])).toMatch(/^data: .*"delta":.*Hello.*data: \[DONE\]/s);
    expect(await exported(id, "tokens")).toMatchObject([
      {
        id: rollouts[0].id,
        tokenIds: [1, 2, 7, 7, 7, 7, 7],
        lossMask: [0, 0, 1, 1, 1, 1, 1],
        reward: 1,
        advantage: 0,
        model: "m",
      },
    ]);
  });
});

test("the JSONL export has the conversation that the model was sent, and marks a reply that was cut", async () => {
  const cut = {
    tool_calls: [{ id: "c", type: "function", function: { name: "bash", arguments: '{"command": "tou' } }],
  };
  provider.play(completion(cut, { finish_reason: "length" }), { text: "Done." });
  const { id, model } = await proctor.run({ tasks: [task], agent: "openai-compatible/m" });
  const [record] = await exported(id, "jsonl");
  const sent = provider.requests[1].body.messages;
  expect(record.messages.slice(0, 3)).toEqual(
    sent.map((message) => ({ ...message, content: message.content ?? "" })),
  );
  expect(record.replies[0]).toMatchObject({
    finishReason: "length",
    brokenArguments: { c: '{"command": "tou' },
  });
  expect([model, record.model]).toEqual(["openai-compatible/m", "openai-compatible/m"]);
  await expect(exported(id, "tokens")).rejects.toThrow("the server sent no token ids");
});

test("an outage pauses the run, starts no other rollout, and repeats no step", async () => {
  let isDown = true;
  provider.play();
  provider.script = ({ made }) => (made === 0 ? bash(SOLVE) : isDown ? "reset" : { text: "Done." });
  const id = await proctor.runs.submit({
    tasks: [task],
    agent: { model: "claude-outage", timeout: 2 },
    repeat: 3,
    concurrency: 2,
  });
  await expect
    .poll(async () => (await proctor.runs.state(id)).paused?.message, { timeout: 60_000 })
    .toContain("is not serving");
  isDown = false;
  const { rollouts, paused } = await proctor.runs.result(id);
  expect([rollouts, paused]).toMatchObject([Array(3).fill({ score: 5, tries: 1 }), undefined]);
  expect(provider.requests.filter(({ made }) => made === 0)).toHaveLength(3);
  expect(lines.join("\n")).toMatch(/is paused.*goes on/s);
});

test.each([
  ["the loop", { model: "claude-credit" }],
  ["the gateway", { command: `${ask("credit")}; ${ask("credit")}; ${SOLVE}` }],
])(
  "when credit runs out in %s, the run stops with its rollouts queued, and can be resumed",
  async (_, agent) => {
    provider.play(bash(SOLVE), NO_CREDIT);
    const stopped = await proctor.run({
      tasks: [task],
      agent: { ...agent, outageTimeout: 0 },
      repeat: 3,
      concurrency: 1,
    });
    expect(stopped).toMatchObject({
      status: "interrupted",
      paused: { message: expect.stringContaining("credit balance") },
      summary: { unfinished: 3 },
    });
    await proctor.runs.adopt();
    expect((await proctor.runs.state(stopped.id)).status).toBe("interrupted");

    provider.script = ({ made, body }) => (made === 0 && body.tools ? bash(SOLVE) : { text: "Done." });
    const { rollouts, paused } = await proctor.resume(stopped.id);
    expect([rollouts.map(({ score, usage }) => [score, usage.input]), paused]).toEqual([
      [
        [5, 30],
        [5, 20],
        [5, 20],
      ],
      undefined,
    ]);
  },
);

test("a provider that fails every rollout stops the run before the queue is spent", async () => {
  provider.play(500);
  const { status, summary } = await proctor.run({
    tasks: [task],
    agent: { model: "claude-x", retries: 0 },
    repeat: 30,
    retries: 0,
    concurrency: 4,
  });
  expect([status, summary.failures.infrastructure, summary.unfinished]).toEqual(["interrupted", 8, 22]);
});

test("a budget in dollars counts every try, and needs a price", async () => {
  provider.play(bash("true"), 500, { text: "Done." });
  const agent = { model: "claude-x", retries: 0, prices: { "claude-x": { input: 1e5, output: 0 } } };
  const { rollouts, summary } = await proctor.run({
    tasks: [task],
    agent,
    repeat: 4,
    concurrency: 1,
    maxCost: 3,
  });
  expect(rollouts.map(({ status, usage }) => [status, usage?.cost])).toEqual([
    ["success", 2],
    ["success", 1],
    ["blocked", undefined],
    ["blocked", undefined],
  ]);
  expect(summary.cost).toBe(3);
  await expect(proctor.run({ tasks: [task], agent: "claude-x", maxCost: 3 })).rejects.toThrow(
    "price of claude-x is not known",
  );
});
