import { expect, test } from "vitest";
import { routeOf } from "../../src/agent/gateway-routes.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { bash, KEY, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor, play, printedBy } = await openProctor();
const task = await taskOf();
const post = (url: string, body: object) =>
  `curl -s "${url}" -H 'anthropic-version: 1' -d '${JSON.stringify(body)}'`;
const user = { role: "user", content: "Hi" };
const chat = (more = {}) =>
  post("$OPENAI_BASE_URL/chat/completions", { model: "gpt-x", messages: [user], ...more });

test.each([
  [
    "Anthropic",
    post("$ANTHROPIC_BASE_URL/v1/messages", { model: "m", max_tokens: 1, stream: true, messages: [user] }),
  ],
  ["Responses", post("$OPENAI_BASE_URL/responses", { model: "m", input: [user] })],
  ["Chat", chat({ stream: true })],
  [
    "Gemini",
    post("$GOOGLE_GEMINI_BASE_URL/v1beta/models/m:streamGenerateContent", {
      contents: [{ role: "user", parts: [{ text: "Hi" }] }],
    }),
  ],
])(
  "a program reaches %s with no key, past a 429, and its exchange becomes a trajectory",
  async (_, command) => {
    provider.play(429, { ...bash("ls"), text: "Hello." });
    const rollout = await play(task, { command });
    expect(await printedBy(rollout)).toContain("bash");
    expect(rollout.usage).toMatchObject({ input: 10, output: 5 });
    expect((await proctor.trajectory(rollout.id)).steps).toMatchObject([
      { role: "user", text: "Hi" },
      { text: "Hello.", toolCalls: [{ name: "bash", arguments: '{"command":"ls"}' }] },
    ]);
  },
);

test("the key is in no container and no trace, even when the provider says it", async () => {
  provider.play({ error: `Bad, ${KEY}.` }, { text: `It is ${KEY}.` });
  const rollout = await play(await taskOf({ environment: { user: "root" } }), {
    command: `${chat()}; ${chat()}; env; cat /proc/*/environ /proc/*/cmdline`,
  });
  expect(await printedBy(rollout)).toMatch(
    /Bad, \[key\].*It is \[key\].*OPENAI_API_KEY=proctor-placeholder/s,
  );
  expect(JSON.stringify(await proctor.store.trace.of(rollout.id))).not.toContain(KEY);
});

test("only the run's model is forwarded, without the tools that the provider would run", async () => {
  provider.play({ text: "Hello." });
  const tools = [
    { type: "web_search" },
    { type: "function", function: { name: "web_search", parameters: { type: "object" } } },
  ];
  const tries = [
    post("$OPENAI_BASE_URL/files", {}),
    post("$OPENAI_BASE_URL/messages", { model: "gpt-x" }),
    chat({ model: "gpt-large" }),
    chat({ tools }),
  ];
  const printed = await printedBy(await play(task, { command: tries.join(";"), model: "gpt-x" }));
  expect(printed).toMatch(/forwards only.*forwards only.*model is gpt-x.*Hello/s);
  expect(provider.requests.map(({ body }) => body.tools)).toEqual([[tools[1]]]);
  expect(await printedBy(await play(task, { command: "env | grep -c _BASE_URL", gateway: false }))).toBe(
    "0\n",
  );
});

test.each([
  ["token_limit", { maxTokens: 30 }],
  ["step_limit", { maxSteps: 2 }],
])("%s ends a program that would go on, and it is graded", async (stopped, budget) => {
  provider.play({ text: "Hello." });
  const rollout = await play(task, {
    command: `echo 5 > value.txt; for turn in $(seq 50); do ${chat()}; done; sleep 99`,
    ...budget,
  });
  expect([rollout.score, rollout.stopped, provider.requests.length]).toEqual([5, stopped, 2]);
});

test.each([500, 401, "cut"])("a program whose last request ends in %s gets no score", async (how) => {
  provider.play(how);
  const { rollouts } = await proctor.run({
    tasks: [task],
    agent: { command: chat({ stream: true }), retries: 1 },
    retries: 0,
  });
  expect(rollouts).toMatchObject([{ score: null, error: { blame: "infrastructure" } }]);
});

test.each([
  "/v1/messages/../files",
  "/v1/messages/batches",
  "/v1/responses/r",
  "/v1beta/models/../files:generateContent",
  "http://a.test/v1/messages",
])("%s is no route", (path) => {
  expect(routeOf("POST", path)).toBeUndefined();
});
