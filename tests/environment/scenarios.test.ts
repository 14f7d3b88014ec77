import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { Environment, evaluate, Grade, textOf, z } from "../../src/index.js";

const scored = async (body, play = () => "") =>
  (await evaluate(new Environment().scenario("s", {}, body)(), play))[0];

test("a scenario gives a prompt, takes one answer, and cleans up", async () => {
  let isClean = false;
  const env = new Environment().tool("a", {}).tool("b", {});
  env.scenario(
    "count",
    { input: z.object({ word: z.string() }), exclude: ["b"] },
    async function* ({ word }) {
      try {
        yield (yield `How long is ${word}?`) === String(word.length);
      } finally {
        isClean = true;
      }
    },
  );
  {
    await using rollout = await env.task("count", { word: "abc" }).start();
    expect([rollout.prompt, rollout.reward, rollout.listTools().length]).toEqual([
      "How long is abc?",
      null,
      1,
    ]);
    await rollout.submit("3");
    expect(rollout.reward).toBe(1);
    await expect(rollout.submit("4")).rejects.toThrow("already");
  }
  expect(isClean).toBe(true);
  await expect(env.task("count", { wrod: "a" }).start()).rejects.toThrow("wrod");
  await expect(env.task("cuont").start()).rejects.toThrow("There are: count");
});

test("variants and groups multiply, and parallel rollouts share no state, even through `env`", async () => {
  const env = new Environment().tool("add", {}, (_, { rollout: { state } }) => ++state.total);
  const task = env.scenario(
    "s",
    { input: z.object({ list: z.array(z.number()) }) },
    async function* ({ list }, { state }) {
      state.total = list.pop();
      yield "Add.";
      yield Number(textOf(await env.callTool("add")));
    },
  );
  const play = async (rollout) => {
    for (let turn = 0; turn < rollout.variant.turns; turn++)
      await sleep(2).then(() => rollout.callTool("add"));
  };
  const results = await evaluate([task({ list: [10] }), task({ list: [20] })], play, {
    variants: { model: "m", turns: [1, 3] },
    group: 2,
  });
  expect(results.map(({ score }) => score)).toEqual([12, 12, 14, 14, 22, 22, 24, 24]);
  expect(results[2].variant).toEqual({ model: "m", turns: 3 });
  expect(results.map(({ group }) => results.findIndex((each) => each.group === group))).toEqual([
    0, 0, 2, 2, 4, 4, 6, 6,
  ]);
});

test("a weighted grade keeps its parts", async () => {
  const result = await scored(async function* () {
    yield "p";
    yield Grade.gather({ name: "a", value: 1, weight: 3 }, { name: "b", value: 0 });
  });
  expect(result).toMatchObject({ score: 0.75, subscores: [{ name: "a" }, { name: "b" }] });
});

test.each([
  ["no second yield", ["p"], "bad_result", "without a second yield"],
  ["NaN", ["p", Number.NaN], "bad_result", "finite"],
  ["text for a reward", ["p", "1"], "bad_result", "finite"],
  ["nothing for a reward", ["p", undefined], "bad_result", "finite"],
  ["a crash while grading", ["p", new Error("Oops")], "grader_crashed", "Oops"],
  ["a crash in set-up", [new Error("Oops")], "scenario_failed", "Oops"],
  ["no prompt", [1], "scenario_failed", "prompt"],
])("%s is an error, and no score", async (_, steps, code, words) => {
  const result = await scored(async function* () {
    for (const step of steps) yield step instanceof Error ? Promise.reject(step) : step;
  });
  expect(result).toMatchObject({ score: null, error: { code, message: expect.stringContaining(words) } });
});

test("an agent's code that throws is not graded", async () => {
  const body = async function* () {
    yield* ["p", 0];
  };
  expect(await scored(body, () => Promise.reject(new Error("No model")))).toMatchObject({
    score: null,
    error: { message: "No model" },
  });
});
