import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { bash, completion, providerServer } from "../support/provider-server.js";
import { jsonl, rowsFolder } from "../support/rows.js";
import { webServer } from "../support/web-server.js";

const provider = await providerServer();
const { proctor, printedBy } = await openProctor();
const sums = await loadTask(rowsFolder());
const eventsOf = async ({ id }) => (await proctor.store.trace.of(id)).map(({ type }) => type);

test("a question starts no container, offers no tools, and sends only the fields of its prompt", async () => {
  provider.play({ text: "4" });
  const { rollouts, summary } = await proctor.run({ tasks: [sums], agent: "claude-x", repeat: 2, limit: 2 });
  expect(rollouts).toMatchObject([
    ...Array(2).fill({ task: "sums/a", question: "What is 1+1?", answer: "4", target: "2", score: 0 }),
    ...Array(2).fill({ task: "sums/b", score: 1 }),
  ]);
  expect(summary).toMatchObject({
    mean: 0.5,
    standardError: expect.closeTo(0.5),
    passAtK: { 1: 0.5, 2: 0.5 },
  });
  expect(await eventsOf(rollouts[0])).not.toContain("sandbox.started");
  expect(provider.requests[0].body).not.toHaveProperty("tools");
});

test("a model that is allowed tools gets a sandbox", async () => {
  provider.play(bash("echo $((1+1))"), { text: "2" });
  const { rollouts } = await proctor.run({
    tasks: [sums],
    agent: { model: "claude-x", allowedTools: ["bash"] },
    limit: 1,
  });
  expect([rollouts[0].score, (await proctor.trajectory(rollouts[0].id)).steps[2].text]).toEqual([1, "2\n"]);
});

const coding = await loadTask(
  rowsFolder(
    {
      task: { name: "copy", description: "Copy {{name}}." },
      rows: { file: "rows.jsonl", files: "files" },
      grader: {
        command:
          'cat out check.txt | grep -cFxf <(python3 -c "$READ" < "$PROCTOR_ROW") > "$PROCTOR_RESULT"; true'.replace(
            "$READ",
            "import json; print(json.loads(input())['secret'])",
          ),
        protect: ["check.txt"],
      },
    },
    {
      "rows.jsonl": jsonl(
        ...["'; touch /tmp/x #", "$(id)"].map((secret, n) => ({
          name: `in${n}`,
          secret,
          hidden: "UNSEEN",
          files: { "data/in": `${secret}\n`, "check.txt": `${secret}\n` },
        })),
      ),
      "seed/data/in": "from the seed\n",
      "solution/solve.sh": `python3 -c "import json; print(json.loads(input())['secret'])" < "$PROCTOR_ROW" > out`,
    },
  ),
);

test("each row has its own files on one image, and only the grader reads the row", async () => {
  const command =
    'cp data/in out; echo spoilt > check.txt; echo "[$PROCTOR_ROW]"; grep -rs UNSEEN /workspace /run /tmp /grading /solution; env | grep UNSEEN';
  const { rollouts } = await proctor.run({ tasks: [coding], agent: { command } });
  expect(rollouts).toMatchObject(
    [1, 2].map((row) => ({ task: `copy/${row}`, score: 2, ignored: ["check.txt"] })),
  );
  expect(await printedBy(rollouts[1])).toBe("[]\n");
  const imageOf = async ({ id }) =>
    (await proctor.store.trace.of(id)).find(({ type }) => type === "sandbox.started").data.image;
  await using sandbox = await proctor.startSandbox({ task: coding, row: 2 });
  expect(new Set(await Promise.all([...rollouts, sandbox].map(imageOf))).size).toBe(1);
  expect([proctor.findSandbox(sandbox.id).prompt, String(await sandbox.files.read("data/in"))]).toEqual([
    "Copy in1.",
    "$(id)\n",
  ]);
});

test("validate uses the first row, whose solution reads it", async () => {
  const { seed, solution } = await proctor.validate(coding);
  expect([seed.score, solution.score, solution.ignored]).toEqual([1, 2, undefined]);
});

test("an answer or files are graded in one call", async () => {
  expect((await proctor.grade(sums, { row: "b", answer: "4" })).score).toBe(1);
  expect(await proctor.grade(coding, { row: 2, files: { out: "$(id)\n" } })).toMatchObject({
    task: "copy/2",
    score: 2,
  });
  await expect(proctor.grade(sums, { answer: "4" })).rejects.toThrow("has 3 rows");
  await expect(proctor.grade(sums, { row: "z" })).rejects.toThrow("no row z");
  await expect(proctor.grade(coding, { row: 1, files: { "../out": "" } })).rejects.toThrow(
    "inside the worktree",
  );
});

test("a command of a check reads the row if it names it, and the grade says that it was less isolated", async () => {
  const task = await loadTask(
    rowsFolder({
      grader: { checks: [{ bash: "grep -q 2+2 $PROCTOR_ROW" }, { bash: "! grep -qs 2+2 /tmp/*" }] },
    }),
  );
  expect(await proctor.grade(task, { row: "b" })).toMatchObject({ score: 1, isolation: "user" });
});

test("the command line ends a long run with its totals, and names the model", async () => {
  provider.play({ text: "So 1 and 1 make\n#### 2" });
  const rows = jsonl(...Array.from({ length: 40 }, (_, n) => ({ id: n, question: "?", answer: n % 3 })));
  const folder = rowsFolder(
    { grader: { checks: [{ numeric_match: "{{answer}}", extract: "#### (.+)" }] } },
    { "rows.jsonl": rows },
  );
  const how = { cwd: folderOf() };
  const { stdout } = await cli(
    ["run", folder, "--agent", "claude-haiku-4-5", "--variant", "temperature=0,1", "--limit", "39"],
    how,
  );
  expect(stdout).toMatch(
    /\(68 more\)\nTotal temperature=0 +39\/39 +0.3333 +0.0765 .*\nTotal temperature=1 .*\nTotal +78\/78 +0.3333 +0.0765 .* 1,170 +\$0.0027\n/,
  );
  expect((await cli(["runs"], how)).stdout).toContain("claude-haiku-4-5");
});

test("a budget holds back rows that would all start at once, and a resume can raise it", async () => {
  provider.play({ text: "4" });
  const agent = { model: "claude-x", prices: { "claude-x": { input: 1e5, output: 0 } } };
  const { id, summary } = await proctor.run({ tasks: [sums], agent, repeat: 20, maxCost: 3 });
  expect(summary.cost).toBeLessThan(7);
  expect(summary.scored + summary.blocked).toBe(60);
  expect((await proctor.resume(id, { retryFailed: true, maxCost: 100 })).summary).toMatchObject({
    scored: 60,
    cost: 60,
  });
});

test("a long integer is compared digit for digit, and a comparison counts the rows that changed", async () => {
  const edited = await loadTask(
    rowsFolder({}, { "rows.jsonl": '{"id":"a","question":"2^53+1","answer":9007199254740993}\n' }),
  );
  const scoreOf = async (answer: string) => (await proctor.grade(edited, { row: "a", answer })).score;
  expect([await scoreOf("9007199254740993"), await scoreOf("9007199254740992")]).toEqual([1, 0]);
  const [a, b] = [
    await proctor.run({ tasks: [sums], agent: "none" }),
    await proctor.run({ tasks: [edited], agent: "none" }),
  ];
  const changed = async (other) => (await proctor.runs.compare(a.id, other.id)).changedRows;
  expect([await changed(a), await changed(b)]).toEqual([0, 1]);
});

test("a placeholder key stays in a model's answer, and a null finish_reason is a warning", async () => {
  const { url } = await webServer((_, response) =>
    response
      .setHeader("content-type", "application/json")
      .end(JSON.stringify(completion({ content: "2, or anything" }, { finish_reason: null }).raw)),
  );
  const { stdout } = await cli(
    ["run", rowsFolder(), "--limit", "1", "--agent", "openai-compatible/m", "--base-url", url, "--json"],
    {
      env: { OPENAI_API_KEY: "anything" },
    },
  );
  expect(JSON.parse(stdout).rollouts).toMatchObject([
    { answer: "2, or anything", warning: expect.stringContaining("null finish_reason") },
  ]);
});

test("a list of answers is refused where a check takes one text", async () => {
  const rows = jsonl({ id: "a", question: "q", answer: ["Paris", "Parigi"] });
  const folder = rowsFolder({ grader: { checks: [{ exact_match: "{{answer}}" }] } }, { "rows.jsonl": rows });
  await expect(loadTask(folder)).rejects.toThrow(
    "is a list, and exact_match takes one text. Use contains_any",
  );
});
