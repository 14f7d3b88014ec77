import { afterAll, expect, test, vi } from "vitest";
import { z } from "zod";
import { createAgent, Environment } from "../../src/index.js";
import { completion, KEY, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
afterAll(() => void vi.unstubAllEnvs());
const LOCAL = "openai-compatible/m";
const tools = () => new Environment().tool("t", {}, () => "ran");
const call = (written = "{}") => ({
  tool_calls: [{ id: "c", type: "function", function: { name: "t", arguments: written } }],
});
const lastBody = () => provider.requests.at(-1).body;
const claude = (stop_reason, usage = {}) => ({
  raw: {
    type: "message",
    content: [{ type: "text", text: "No." }],
    stop_reason,
    usage: { input_tokens: 1000, output_tokens: 100, ...usage },
  },
});

/** The header of a PNG of the given width. */
function png(width: number) {
  const bytes = Buffer.from("89504e470d0a1a0a0000000d4948445200000000000000010802000000", "hex");
  bytes.writeUInt32BE(width, 16);
  return bytes;
}

test("Anthropic's cache is turned on, and its reads and writes are recorded and priced", async () => {
  provider.play(claude("end_turn", { cache_read_input_tokens: 10_000, cache_creation_input_tokens: 2000 }));
  const { usage } = await createAgent("claude-sonnet-4-5").run("Go.");
  expect(lastBody().cache_control).toEqual({ type: "ephemeral" });
  // A million tokens cost $3 as input, $0.30 from the cache, $3.75 into it, and $15 as output.
  expect(usage).toEqual({
    input: 13_000,
    output: 100,
    cached: 10_000,
    cacheWrite: 2000,
    cost: expect.closeTo(0.015, 9),
  });

  const prices = { "anthropic/claude-sonnet-4-5": { input: 1, output: 10, cached: 0.1 } };
  expect(
    (await createAgent("claude-sonnet-4-5", { prices, cache: false }).run("Go.")).usage.cost,
  ).toBeCloseTo(0.005, 9);
  expect(lastBody().cache_control).toBeUndefined();
});

test("a server of one's own has no price, even for a model that others sell", async () => {
  provider.play({ text: "Done." });
  expect((await createAgent("openai-compatible/gpt-oss-20b").run("Go.")).usage).toEqual({
    input: 10,
    output: 5,
    cached: 0,
  });
});

test.each(["reasoning", "reasoning_content"])(
  "%s is kept, and goes back under the same name with the call as written",
  async (field) => {
    provider.play(completion({ [field]: "PLAN", ...call('{ "a":  1 }') }), { text: "Done." });
    const { trajectory } = await createAgent(LOCAL, { tools: tools() }).run("Go.");
    expect(trajectory.steps[1].reasoning).toBe("PLAN");
    expect(lastBody().messages[1]).toEqual({
      role: "assistant",
      content: null,
      [field]: "PLAN",
      ...call('{ "a":  1 }'),
    });
  },
);

test("an aborted reply is asked for again, and stays in the trajectory and the usage", async () => {
  provider.play({ ...completion({ content: "Let me first" }, { finish_reason: "abort" }) }, { text: "42" });
  const { answer, trajectory, usage } = await createAgent(LOCAL).run("Go.");
  expect([answer, usage.output, trajectory.usage.output]).toEqual(["42", 10, 10]);
  expect(trajectory.steps[1].discarded).toMatchObject([
    { text: "Let me first", reason: expect.stringContaining("abort") },
  ]);
});

test("a reply that thought until its limit gets no second try", async () => {
  provider.play(completion({ reasoning_content: "Hm" }, { finish_reason: "length" }), { text: "42" });
  expect(await createAgent(LOCAL).run("Go.")).toMatchObject({
    answer: "",
    stopped: "token_limit",
    trajectory: { steps: [{}, { reasoning: "Hm" }] },
  });
});

test("a fault in the second try after an empty reply is not swallowed", async () => {
  provider.play({}, 500);
  await expect(createAgent(LOCAL).run("Go.")).rejects.toMatchObject({ code: "model_failed" });
});

test("a refusal is marked, and a call that Gemini could not parse goes back to the model", async () => {
  provider.play(claude("refusal"));
  expect((await createAgent("claude-x").run("Go.")).stopped).toBe("refusal");
  provider.play(
    { raw: { candidates: [{ content: {}, finishReason: "MALFORMED_FUNCTION_CALL" }] } },
    { text: "Done." },
  );
  expect((await createAgent("gemini-x").run("Go.")).trajectory.steps).toMatchObject([
    {},
    { rawFinishReason: "MALFORMED_FUNCTION_CALL" },
    { text: expect.stringContaining("malformed") },
    { text: "Done." },
  ]);
});

test("an overflow is a configuration error before the first reply, and ends the agent's work after it", async () => {
  const full = {
    status: 400,
    raw: { object: "error", message: "The input is longer than the model's context length." },
  };
  provider.play(full);
  await expect(createAgent(LOCAL).run("Go.")).rejects.toMatchObject({
    code: "prompt_too_long",
    message: expect.stringContaining("longer than"),
  });
  provider.play({ calls: [["t", {}]] }, full);
  expect((await createAgent(LOCAL, { tools: tools() }).run("Go.")).stopped).toBe("context_limit");
});

test("SGLang's token ids are read", async () => {
  provider.play(
    completion({ content: "Hi" }, { prompt_token_ids: [1, 2], response_token_ids: [3, 4, 5, 6, 7] }),
  );
  const { trajectory, warnings } = await createAgent(LOCAL, { logprobs: true, stream: true }).run("Go.");
  expect([trajectory.steps[1], warnings, lastBody().stream]).toMatchObject([
    { promptTokenIds: [1, 2], tokenIds: [3, 4, 5, 6, 7] },
    [],
    undefined,
  ]);
});

test("a server that refuses return_token_ids is asked without it, and the user is told why", async () => {
  provider.play();
  provider.script = ({ body }) =>
    body.return_token_ids
      ? { status: 422, raw: { detail: "Unexpected fields in the request: {'return_token_ids'}" } }
      : { text: "Done." };
  const { answer, warnings } = await createAgent("openai-compatible/strict", { logprobs: true }).run("Go.");
  expect([answer, warnings]).toEqual([
    "Done.",
    [expect.stringContaining("Unexpected fields"), expect.stringContaining("no token ids")],
  ]);
});

test.each(["gpt-5", "claude-opus-5-5", "openai-compatible/gpt-5"])(
  "%s ignores temperature, with a warning",
  async (model) => {
    provider.play({ text: "Done." });
    const { warnings } = await createAgent(model, { temperature: 0.5 }).run("Go.");
    expect([warnings, lastBody().temperature]).toEqual([
      [expect.stringContaining("ignores temperature")],
      undefined,
    ]);
  },
);

test("gpt-5 is not asked for log probabilities", async () => {
  provider.play({ text: "Done." });
  expect((await createAgent("gpt-5", { logprobs: true }).run("Go.")).warnings).toEqual([
    expect.stringContaining("ignores logprobs"),
  ]);
  expect(provider.requests[0].text).not.toContain("logprobs");
});

test("thinking that was bound to other tools is dropped from then on", async () => {
  const turn = { calls: [["t", {}]] };
  provider.play(turn, { error: "The block is bound to a different conversation." }, turn, { text: "Done." });
  expect((await createAgent("claude-opus-5-5", { tools: tools() }).run("Go.")).answer).toBe("Done.");
  expect(provider.requests.map(({ text }) => text.includes("drop_block"))).toEqual([
    false,
    false,
    true,
    true,
  ]);
});

test("images that a provider would refuse are replaced by a note", async () => {
  const camera = new Environment().tool("look", { input: z.object({ width: z.int() }) }, ({ width }) =>
    png(width),
  );
  const look = (width, count = 1) => ({ calls: Array(count).fill(["look", { width }]) });
  provider.play(
    look(9000),
    look(3000, 20),
    look(10),
    look(10),
    { error: "Could not process image" },
    { text: "Done." },
  );
  const { answer, trajectory } = await createAgent("claude-x", { tools: camera }).run("Go.");
  expect(provider.requests.map(({ text }) => text.split("image/png").length - 1)).toEqual([
    0, 0, 20, 11, 12, 11,
  ]);
  expect([answer, trajectory.steps.at(-1).imagesLeftOut]).toEqual(["Done.", 12]);
});

test("Gemini gets a tuple with items, and keeps bounds and defaults", async () => {
  const input = z.object({ at: z.tuple([z.number(), z.number()]), size: z.number().max(9).default(2) });
  provider.play({ text: "Done." });
  await createAgent("gemini-x", { tools: new Environment().tool("t", { input }, () => "") }).run("Go.");
  expect(lastBody().tools[0].functionDeclarations[0].parametersJsonSchema.properties).toMatchObject({
    at: { items: { anyOf: [{ type: "number" }, { type: "number" }] }, maxItems: 2 },
    size: { maximum: 9, default: 2 },
  });
});

test("structured content reaches the model once", async () => {
  const rows = { content: [{ type: "text", text: "Found 2 rows" }], structuredContent: { rows: [1, 2] } };
  provider.play(
    {
      calls: [
        ["summary", {}],
        ["plain", {}],
      ],
    },
    { text: "Done." },
  );
  await createAgent(LOCAL, {
    tools: new Environment().tool("summary", {}, () => rows).tool("plain", {}, () => ({ a: 1 })),
  }).run("Go.");
  expect(
    lastBody()
      .messages.slice(2)
      .map(({ content }) => content),
  ).toEqual(['Found 2 rows\n{"rows":[1,2]}', '{"a":1}']);
});

test.each(["claude-x", "gpt-x", "gemini-x", LOCAL])("a key that %s echoes is masked", async (model) => {
  provider.play({ text: KEY });
  const result = await createAgent(model).run("Go.");
  expect([result.answer, JSON.stringify(result).includes(KEY)]).toEqual(["[key]", false]);
});

test("a slow provider spends none of the agent's time, and one that never answers gives an error", async () => {
  provider.play({ status: 429, headers: { "retry-after": "0.6" }, raw: "Wait." }, "reset", { text: "Done." });
  expect(await createAgent(LOCAL, { timeout: 0.5 }).run("Go.")).toMatchObject({
    answer: "Done.",
    stopped: undefined,
  });
  provider.play("hang");
  await expect(
    createAgent(LOCAL, { timeout: 0.1, requestTimeout: 0.2, retries: 0 }).run("Go."),
  ).rejects.toThrow("sent nothing for 0.2 s");
});

test("a mistaken name or option says what to write instead", () => {
  expect(() => createAgent("HuggingFaceTB/SmolLM2")).toThrow("openai-compatible/HuggingFaceTB/SmolLM2");
  expect(() => createAgent(LOCAL, { top_p: 0.5 })).toThrow("extraBody={top_p: ...}");
  expect(() => createAgent(LOCAL, { max_tokens: 5 })).toThrow("maxOutputTokens");
});
