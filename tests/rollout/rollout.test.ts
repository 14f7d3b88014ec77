import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";

const { proctor, play, containersOf, printedBy } = await openProctor();

test("each kind of agent is graded on what it leaves", async () => {
  const task = await taskOf(
    {},
    { "solution/solve.sh": '\uFEFFcp "$(dirname "$0")/v" value.txt\r\n', "solution/v": "5" },
  );
  expect((await play(task, "none")).score).toBe(1);
  expect((await play(task, "oracle")).score).toBe(5);
  expect(await play(task, { command: "echo 3 > value.txt; ls /solution" })).toMatchObject({
    score: 3,
    agent: { exitCode: 2 },
  });
  expect(await containersOf()).toEqual([]);
});

test("the prompt is in a file outside the worktree, as text", async () => {
  const task = await taskOf({ task: { name: "n", description: "Say $(id) 'é'.", tips: "Be brief." } });
  const rollout = await play(task, { command: 'cat "$PROCTOR_PROMPT"; git status --porcelain' });
  expect(await printedBy(rollout)).toBe("Say $(id) 'é'.\n\nTips:\nBe brief.");
});

test("the result, the submission and the trace are stored", async () => {
  const { id, rollouts } = await proctor.run({
    tasks: [await taskOf()],
    agent: { command: "echo 4 > value.txt" },
  });
  expect((await proctor.runs.result(id)).rollouts).toEqual(rollouts);
  const [attempt] = (await proctor.store.attempts.list({ subject: rollouts[0].id })).items;
  expect(attempt).toMatchObject({ id: rollouts[0].attempt, score: 4 });
  expect(await proctor.store.trees.get(attempt.submission)).toMatchObject([
    { path: "value.txt", source: Buffer.from("4\n") },
  ]);
  expect((await proctor.store.trace.of(rollouts[0].id)).map(({ type }) => type)).toEqual([
    ...["rollout.started", "sandbox.started", "agent.step", "agent.step", "agent.finished"],
    ...["submission.taken", "attempt.graded", "rollout.finished"],
  ]);
});

test("Late writes: the agent's processes are ended before the snapshot", async () => {
  // The writer keeps a and z equal but for a moment, and the snapshot reads 50 MB between the two.
  const writer =
    "n=0; while :; do n=$((n+1)); echo $n > /tmp/n; mv /tmp/n a; echo $n > /tmp/n; mv /tmp/n z; done";
  const task = await taskOf({ grader: { command: 'echo $(($(cat z) - $(cat a))) > "$PROCTOR_RESULT"' } });
  const command = `head -c 50000000 /dev/zero > m; setsid sh -c '${writer}' & until [ -e z ]; do sleep 0.1; done`;
  expect([0, -1]).toContain((await play(task, { command })).score);
});

test("Deadlines: an agent that runs out of time is graded, and the grader has all of its own", async () => {
  const grader = { command: 'sleep 2; cat value.txt > "$PROCTOR_RESULT"', timeout: 10 };
  const task = await taskOf({ agents: { timeout: 1 }, grader });
  const rollout = await play(task, { command: "echo 2 > value.txt; sleep 5; echo 3 > value.txt" });
  expect(rollout).toMatchObject({ status: "success", score: 2, agent: { timedOut: true } });
});

test("a solution that fails is still graded, and the rollout has its status and output", async () => {
  const task = await taskOf({}, { "solution/solve.sh": "echo 5 > value.txt; echo oops >&2; exit 4" });
  const graded = {
    score: 5,
    agent: { exitCode: 4 },
    warning: "solution/solve.sh ended with status 4.\noops",
  };
  expect(await play(task, "oracle")).toMatchObject({ status: "success", ...graded });
  expect((await proctor.validate(task)).solution).toMatchObject(graded);
});

test("a solution that runs out of time is graded on what it left", async () => {
  const task = await taskOf(
    { agents: { timeout: 1 } },
    { "solution/solve.sh": "echo 5 > value.txt; sleep 99" },
  );
  expect(await play(task, "oracle")).toMatchObject({
    score: 5,
    stopped: "time_limit",
    warning: "solution/solve.sh ran out of time (agents.timeout).",
  });
});

test.each(["agent", "grader"])(
  "losing the %s's container is the infrastructure's fault, and no zero",
  async (role) => {
    const task = await taskOf({ grader: { command: "sleep 100" } });
    const playing = proctor.run({
      tasks: [task],
      agent: { command: role === "agent" ? "sleep 100" : "true" },
      retries: 0,
    });
    const find = async () =>
      (await containersOf()).find((each) => each.role === role && each.processes.includes("sleep 100"));
    await expect.poll(find, { timeout: 60_000 }).toBeDefined();
    await (await find()).kill();
    expect((await playing).rollouts[0]).toMatchObject({
      status: "failed",
      score: null,
      error: { blame: "infrastructure" },
    });
  },
);

test.each([
  ["fix-intervals", 0.4, 1],
  ["predict-churn", 0.65, 0.83],
  ["shortest-tour", 27.81419401, 7.404983981],
  ["rotate-logs", 0, 1],
  ["settle-orders", 0, 1],
])("the example %s has a solution that beats its seed", async (name, seed, solution) => {
  const task = await loadTask(packagePath(`examples/${name}`));
  expect(task.warnings).toEqual([]);
  expect(await proctor.validate(task)).toMatchObject({
    seed: { score: expect.closeTo(seed, 6) },
    solution: { score: expect.closeTo(solution, 6) },
  });
});
