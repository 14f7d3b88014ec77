import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { KEY, scriptedModel, verdict } from "../support/scripted-model.js";

const model = await scriptedModel();
const { proctor, play, printedBy } = await openProctor();
const grade = async (checks, answer = "", files = {}, grader = {}) =>
  proctor.gradeFolder(await taskOf({ grader: { checks, ...grader } }, { key: "k" }), folderOf(files), {
    answer,
  });
const valuesOf = ({ subscores }) => subscores.map(({ value }) => value);

test("each kind of check compares the answer, and the score is their weighted mean", async () => {
  const attempt = await grade(
    [
      { exact_match: "the ÉCOLE has 42", weight: 3 },
      { exact_match: "école has 42", normalize: false },
      { contains: "école", case_sensitive: true },
      { contains_any: ["x", "has"] },
      { contains_all: ["x", "has"] },
      { numeric_match: 41, tolerance: 1 },
      { f1: "école has none" },
      { any: [{ contains: "x" }, { contains: 42 }] },
      { all: [{ contains: "x" }, { contains: 42 }] },
      { name: "shouts", contains: "!", weight: -0.25 },
    ],
    "École has 42!",
  );
  expect(valuesOf(attempt)).toEqual([1, 0, 0, 1, 0, 1, 2 / 3, 1, 0, 1]);
  expect(attempt.score).toBeCloseTo((6 + 2 / 3) / 11 - 0.25, 12);
});

test("an agent's output is its answer, unless it writes one", async () => {
  const task = await taskOf({ grader: { checks: [{ numeric_match: -5 }] } });
  expect((await play(task, { command: "echo It is -5." })).score).toBe(1);
  expect((await play(task, { command: 'echo -5; echo 5 > "$PROCTOR_ANSWER"' })).score).toBe(0);
});

test("a file is read as it was saved, before any command; a missing one or a folder is an empty answer", async () => {
  const checks = ["a", "absent", "d"].map((file) => ({ exact_match: "né", file }));
  const files = { a: Buffer.from("\uFEFFné\r\n", "utf16le"), "d/x": "né" };
  expect(valuesOf(await grade([{ bash: "echo né > absent; rm a" }, ...checks], "né", files))).toEqual([
    1, 1, 0, 0,
  ]);
});

test("a bash check runs as the submission's user, and leaves no process to the next", async () => {
  const checks = [
    { bash: 'test "$(id -u) $PWD" = "60001 /workspace/d"', cwd: "d" },
    { bash: "cat /grading/private/key" },
    { bash: "setsid sleep 99 & echo $! > pid" },
    { bash: "kill -0 $(cat pid)" },
    { bash: "sleep 99", timeout: 0.2 },
    { bash: "true", cwd: "absent" },
  ];
  expect(valuesOf(await grade(checks, "", { "d/x": "" }, { private: ["key"] }))).toEqual([1, 0, 1, 0, 0, 0]);
});

test("hidden tests can be exposed, and then their output stays with the author", async () => {
  const command =
    'echo "{\\"score\\": 1, \\"feedback\\": \\"$(proctor-run cat "$PROCTOR_PRIVATE/t")\\"}" > "$PROCTOR_RESULT"';
  const evaluate = async (more) => {
    const task = await taskOf({ grader: { command, expose: ["t"], ...more } }, { t: "HIDDEN" });
    const rollout = await play(task, { command: "proctor eval -m a; proctor --json log" });
    return { ...rollout, printed: await printedBy(rollout) };
  };
  const kept = await evaluate({});
  expect(kept).toMatchObject({ score: 1, isolation: "user", log: expect.stringContaining("HIDDEN") });
  expect(kept.printed).not.toContain("HIDDEN");
  expect((await evaluate({ show_output: true })).printed).toContain("HIDDEN");
});

test("an agent is told each check's value, and never what it expected or printed", async () => {
  const task = await taskOf({ grader: { checks: [{ exact_match: "SECRET" }, { bash: "echo SECRET" }] } });
  const printed = await printedBy(await play(task, { command: "proctor eval -m a; proctor --json log" }));
  expect(printed).toContain("exact_match: 0");
  expect(printed).not.toContain("SECRET");
});

test("a judge is asked from the control plane, and its failure is no score", async () => {
  const checks = [{ judge: ["Is kind", ["Is long", 3]], model: "openai/gpt-x" }];
  model.reply = (text) => verdict(text.includes("Is kind"));
  expect(await grade(checks, "Hello.")).toMatchObject({
    score: 0.25,
    subscores: [{ metadata: { criteria: [{ verdict: "MET", reason: "Because." }, { verdict: "UNMET" }] } }],
  });
  expect(model.requests[0].text).toMatch(/Raise the value.*Hello\./s);

  model.reply = () => "Hmm.";
  expect(await grade(checks)).toMatchObject({ score: null, error: { blame: "grader" } });
  model.reply = () => 500;
  const failed = await grade(checks);
  expect(failed).toMatchObject({ score: null, error: { code: "model_failed", blame: "infrastructure" } });
  expect(JSON.stringify(failed)).not.toContain(KEY);
});

test.each([
  [[{ contains: "a", f1: "a" }], "exactly one of"],
  [[{ contains: "a", tolerance: 1 }], "tolerance is no option of contains"],
  [[{ any: [{ contains: "a", wieght: 1 }] }], "wieght"],
  [[{ contains: "" }], "must not be empty"],
  [[{ contains: "a", weight: -1 }], "positive weight"],
  [[{ contains: "a", file: "../key" }], "inside"],
  [[{ judge: [["a", 0]] }], "weight"],
])("%j is refused when the task loads", async (checks, words) => {
  await expect(taskOf({ grader: { checks } })).rejects.toThrow(new RegExp(`task.yaml:\\d+.*${words}`));
});
