import { join } from "node:path";
import { expect, test } from "vitest";
import { compileTask } from "../../src/formats/index.js";
import { loadTask } from "../../src/index.js";
import { gradingNeedsSandbox, hasSolution, isReused } from "../../src/plan/task-plan.js";
import { folderOf, taskOf } from "../support/folders.js";
import { harborTask, passIf } from "../support/harbor-task.js";

const hudTask = (row: object) =>
  loadTask(join(folderOf({ "tasks.json": JSON.stringify(row) }), "tasks.json"), {
    images: { shop: "my/shop" },
  });
const V4 = {
  prompt: "Count.",
  mcp_config: { shop: { command: "docker", args: ["run", "my/shop"] } },
  evaluate_tool: { name: "evaluate" },
};
const stepped = () =>
  harborTask(
    {
      steps: [
        { name: "one", min_reward: 1 },
        { name: "two", agent: { user: "agent", timeout_sec: 5 } },
      ],
    },
    {
      "steps/one/instruction.md": "First.",
      "steps/two/instruction.md": "Second.",
      "steps/two/tests/test.sh": passIf("true"),
      "steps/two/tests/later.txt": "later",
    },
  );

test.each([
  ["a command", () => taskOf(), "worktree", "program"],
  ["checks", () => taskOf({ grader: { checks: [{ contains: "x" }] } }), "worktree", "checks"],
  ["a whole system", () => taskOf({ workspace: { snapshot: "system" } }), "system", "program"],
  ["CORAL", () => taskOf({ grader: {} }, { "eval/grader.py": "" }), "worktree", "program"],
  ["Harbor", () => harborTask(), "system", "test-script"],
  [
    "a separate verifier",
    () => harborTask({ verifier: { environment_mode: "separate" } }),
    "artifacts",
    "test-script",
  ],
  ["HUD v5", () => hudTask({ env: { name: "shop" }, scenario: "buy" }), "worktree", "scenario"],
  ["HUD v4", () => hudTask(V4), "worktree", "tool-calls"],
])("%s compiles to one step, with a capture and a grader kind", async (_, load, capture, grader) => {
  const task = await load();
  const before = JSON.stringify(task);
  expect(compileTask(task).steps).toMatchObject([
    { prompt: task.prompt, capture: { kind: capture }, grader: { kind: grader } },
  ]);
  expect(JSON.stringify(task)).toBe(before);
});

test("each step has its own prompt, user and time, and no later step's tests", async () => {
  const plan = compileTask(await stepped());
  expect(plan.steps).toMatchObject([
    { name: "one", prompt: "First.", user: undefined, minRewards: { reward: 1 } },
    { name: "two", prompt: "Second.", user: "agent", timeout: 5 },
  ]);
  expect(plan.steps.map(({ grader }) => grader.tests.some(({ path }) => path === "later.txt"))).toEqual([
    false,
    true,
  ]);
  expect([hasSolution(plan), gradingNeedsSandbox(plan), isReused(plan, true)]).toEqual([true, true, false]);
});

test.each([
  ["native", () => taskOf()],
  ["Harbor", () => harborTask()],
  ["HUD", () => hudTask(V4)],
])("a program can still change a %s task after loading it", async (_, load) => {
  const task = await load();
  const agents = { ...task.config.agents, timeout: 7 };
  const plan = compileTask({ ...task, prompt: "Changed.", config: { ...task.config, agents } });
  expect(plan.steps).toMatchObject([{ prompt: "Changed.", timeout: 7 }]);
});

test("a task whose format's fields were removed is refused, and not graded in some other way", async () => {
  const task = { ...(await harborTask()), harbor: undefined };
  expect(() => compileTask(task)).toThrow('has a grader of the kind "verifier"');
});

test("a grader that a Harbor task cannot use is refused, and not ignored", async () => {
  const task = { ...(await harborTask()), grader: { kind: "command", command: "true" } };
  expect(() => compileTask(task)).toThrow("is graded by its tests");
});
