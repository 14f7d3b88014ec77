import { expect, test } from "vitest";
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
  await expect.poll(async () => (await containersOf()).length, { timeout: 60_000 }).toBeGreaterThan(2);
  abort.abort();
  const { id, summary } = await running;
  expect((await proctor.runs.result(id)).rollouts.map(({ status }) => status)).toEqual(
    Array(4).fill("cancelled"),
  );
  expect(summary).toMatchObject({ mean: null, cancelled: 4, failures: { infrastructure: 0 } });
  expect(await containersOf()).toEqual([]);
});

test("a run's id is its own: a second run cannot overwrite it", async () => {
  const { rollouts } = await proctor.run({ tasks: [task], agent: "none", id: "mine" });
  await expect(proctor.run({ tasks: [task], agent: "none", id: "mine" })).rejects.toThrow(
    "A run named mine exists",
  );
  expect((await proctor.runs.result("mine")).rollouts).toEqual(rollouts);
});

test.each([
  [{ agent: "oracle" }, "sample has none"],
  [{ agent: "gpt" }, "as provider/model"],
  [{ repeat: 0 }, "repeat must be at least 1"],
  [{ repeat: 1_000_001 }, "at most 1,000,000 rollouts"],
  [{ id: "../x" }, "id must be"],
  [{ tasks: [] }, "at least one task"],
])("a run with %j is refused before it starts", async (options, message) => {
  await expect(proctor.run({ tasks: [task], agent: "none", ...options })).rejects.toThrow(message);
});
