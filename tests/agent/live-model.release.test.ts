import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { recordsOf } from "../../src/export/formats.js";
import { openExport } from "../../src/export/run-export.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { liveModel } from "../support/live-model.js";
import { webServer } from "../support/web-server.js";

const llama = await liveModel();
const { proctor } = await openProctor();
const ask = async (path: string, body: object) =>
  (await fetch(llama + path, { method: "POST", body: JSON.stringify(body) })).json();

/** Each chat request that reached the server, with its reply. */
const exchanges = [];
const relay = await webServer(async (request, response) => {
  const body = await text(request);
  const answer = await fetch(llama + request.url, { method: "POST", body });
  const reply = await answer.text();
  if (request.url.endsWith("/completions"))
    exchanges.push({ sent: JSON.parse(body), reply: JSON.parse(reply) });
  response.writeHead(answer.status, { "content-type": "application/json" }).end(reply);
});

const task = await taskOf({
  task: { name: "touch", description: "Create the empty file done.txt." },
  grader: { command: 'ls done.txt | wc -l > "$PROCTOR_RESULT"' },
});
const settings = {
  model: "openai-compatible/smol",
  baseUrl: `${relay.url}/v1`,
  logprobs: true,
  temperature: 0,
};

/** Plays the task, and compares each exported reply, with all that precedes it, with what the server got and wrote. */
async function playAndCompare(agent: object) {
  exchanges.length = 0;
  const { id, rollouts } = await proctor.run({ tasks: [task], agent: { ...settings, ...agent } });
  const decode = async (tokens) => (await ask("/detokenize", { tokens })).content;
  const exported = [];
  let sequences = 0;
  for await (const { tokenIds, lossMask, logprobs } of recordsOf(
    await openExport(proctor.store, id),
    "tokens",
  )) {
    sequences++;
    for (const { index, 0: ones } of lossMask.join("").matchAll(/1+/g)) {
      const end = index + ones.length;
      exported.push({
        prompt: await decode(tokenIds.slice(0, index)),
        reply: await decode(tokenIds.slice(index, end)),
        logprobs: logprobs.slice(index, end),
      });
    }
  }
  const served = [];
  for (const { sent, reply } of exchanges) {
    const [{ logprobs, finish_reason }] = reply.choices;
    const written = logprobs.content.map(({ token }) => token).join("");
    served.push({
      prompt: (await ask("/apply-template", sent)).prompt,
      // The server shows the token that ends a turn as empty text.
      reply: written + (finish_reason === "length" ? "" : "<|im_end|>"),
      logprobs: logprobs.content.map(({ logprob }) => logprob),
    });
  }
  expect(exported).toEqual(served);
  return { rollout: rollouts[0], replies: exported.length, sequences };
}

test("a live model solves a task with a tool, and its exported ids decode to what the server got and wrote", async () => {
  const played = await playAndCompare({ allowedTools: ["bash"], maxOutputTokens: 60, maxSteps: 3 });
  expect(played).toMatchObject({ rollout: { score: 1 }, replies: 2, sequences: 1 });
});

test("the same holds for a program that streams through the gateway and asks for no ids itself", async () => {
  const body = {
    model: "smol",
    stream: true,
    max_tokens: 12,
    messages: [{ role: "user", content: "Say hello." }],
  };
  const command = `curl -s "$OPENAI_BASE_URL/chat/completions" -d '${JSON.stringify(body)}'`;
  expect((await playAndCompare({ command })).replies).toBe(1);
});

test("a prompt that does not fit the server's context gets no score", async () => {
  const { rollouts } = await proctor.run({
    tasks: [task],
    agent: { ...settings, systemPrompt: "word ".repeat(3000) },
  });
  expect(rollouts).toMatchObject([{ score: null, error: { code: "prompt_too_long" } }]);
});
