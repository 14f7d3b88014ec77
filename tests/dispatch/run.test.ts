import fc from "fast-check";
import { expect, test } from "vitest";
import { summarize } from "../../src/dispatch/summary.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";

const { proctor, containersOf } = await openProctor();
const task = await taskOf();

test("a run plays each task as often as asked, within its concurrency, and keeps failures out of the mean", async () => {
  const broken = await taskOf({ task: { name: "broken", description: "d" }, grader: { command: "exit 1" } });
  let [running, most] = [0, 0];
  const onRollout = ({ status }) => {
    running += status === "running" ? 1 : -1;
    most = Math.max(most, running);
  };
  const { rollouts, summary } = await proctor.run({
    tasks: [task, broken],
    agent: "none",
    repeat: 3,
    concurrency: 2,
    onRollout,
  });
  expect(rollouts.map(({ task, score }) => `${task} ${score}`)).toEqual([
    ...Array(3).fill("sample 1"),
    ...Array(3).fill("broken null"),
  ]);
  expect(summary).toMatchObject({ rollouts: 6, scored: 3, mean: 1, failures: { grader: 3, agent: 0 } });
  expect(summary.tasks.map(({ mean }) => mean)).toEqual([1, null]);
  expect(most).toBe(2);
});

test("cancelling ends the containers, and stores every unfinished rollout as cancelled", async () => {
  const abort = new AbortController();
  const running = proctor.run({
    tasks: [task],
    agent: { command: "sleep 100" },
    repeat: 4,
    concurrency: 2,
    signal: abort.signal,
  });
  await expect.poll(containersOf, { timeout: 60_000 }).toHaveLength(2);
  abort.abort();
  const { id, summary } = await running;
  expect((await proctor.store.rollouts(id)).map(({ status }) => status)).toEqual(Array(4).fill("cancelled"));
  expect(summary).toMatchObject({ mean: null, cancelled: 4, failures: { infrastructure: 0 } });
  expect(await containersOf()).toEqual([]);
});

test("a run's id is its own: a second run cannot overwrite it", async () => {
  const { rollouts } = await proctor.run({ tasks: [task], agent: "none", id: "mine" });
  await expect(proctor.run({ tasks: [task], agent: "none", id: "mine" })).rejects.toThrow(
    "A run named mine exists",
  );
  expect(await proctor.store.rollouts("mine")).toEqual(rollouts);
});

test.each([
  [{ agent: "oracle" }, "sample has none"],
  [{ agent: "gpt" }, "agent must be"],
  [{ repeat: 0 }, "repeat must be at least 1"],
  [{ repeat: 100_001 }, "at most 100,000 rollouts"],
  [{ id: "../x" }, "id must be"],
  [{ tasks: [] }, "at least one task"],
])("a run with %j is refused before it starts", async (options, message) => {
  await expect(proctor.run({ tasks: [task], agent: "none", ...options })).rejects.toThrow(message);
});

test("the mean is that of the scores alone, and is finite", () => {
  const of = (scores) =>
    summarize(scores.map((score) => ({ task: "t", taskId: "t", status: "success", score })));
  fc.assert(
    fc.property(fc.array(fc.option(fc.double({ min: -1e6, max: 1e6, noNaN: true }))), (scores) => {
      const real = scores.filter((score) => score !== null);
      if (real.length === 0) expect(of(scores).mean).toBeNull();
      else expect(of(scores).mean).toBeCloseTo(real.reduce((a, b) => a + b) / real.length, 6);
    }),
  );
  expect(of([1e308, 1e308]).mean).toBe(1e308);
  expect(of(Array(9).fill(0.1)).mean).toBe(0.1);
});
