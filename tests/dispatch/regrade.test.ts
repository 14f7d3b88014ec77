import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadTask, Proctor } from "../../src/index.js";
import { cli, startCli } from "../support/cli.js";
import { hostWith, openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf } from "../support/folders.js";
import { harborTask, passIf } from "../support/harbor-task.js";
import { bash, providerServer } from "../support/provider-server.js";
import { jsonl, rowsFolder, rowsYaml } from "../support/rows.js";
import { verdict } from "../support/scripted-model.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const scoresOf = ({ rollouts }) => rollouts.map(({ score }) => score);

test("a crashed grader is fixed and the same work is graded, with its trajectory and no call to the model", async () => {
  provider.play();
  provider.script = ({ made }) => (made === 0 ? bash("echo 7 > value.txt") : { text: "Done." });
  const broken = await proctor.run({
    tasks: [await taskOf({ grader: { command: "exit 1" } })],
    agent: "claude-x",
    variants: { n: [1, 2] },
  });
  provider.play(500);
  const fixed = await proctor.regrade(broken.id, { tasks: [await taskOf()] });
  expect([scoresOf(broken), provider.requests]).toEqual([[null, null], []]);
  expect(fixed).toMatchObject({
    model: "claude-x",
    regrade: { of: broken.id, leftOut: 0 },
    rollouts: broken.rollouts.map(({ id, variant, usage }) => ({
      score: 7,
      regradeOf: id,
      variant,
      usage,
      answer: "Done.",
    })),
  });
  expect(await proctor.trajectory(fixed.rollouts[0].id)).toEqual(
    await proctor.trajectory(broken.rollouts[0].id),
  );
  expect(scoresOf(await proctor.regrade(fixed.id))).toEqual([7, 7]);
  await expect(proctor.regrade(broken.id, { tasks: [await loadTask(rowsFolder())] })).rejects.toThrow(
    "matched by name",
  );
});

test("a regrade says which rows it could not grade, and why", async () => {
  provider.play();
  provider.script = ({ text }) => (text.includes("3+3") ? { error: "No." } : { text: "4" });
  const [a, b, c, d] = [1, 2, 3, 4].map((n) => ({ id: n, question: `${n}+${n}`, answer: 0 }));
  const taskWith = (...rows) => loadTask(rowsFolder({}, { "rows.jsonl": jsonl(...rows) }));
  const first = await proctor.run({ tasks: [await taskWith(a, b, c, d)], agent: "claude-x" });
  const second = await proctor.regrade(first.id, {
    tasks: [await taskWith({ ...d, id: 5 }, c, { ...b, answer: 4 }, { ...a, question: "other" })],
  });
  expect(second).toMatchObject({
    regrade: { leftOut: 1, leftOutTasks: ["sums/4"] },
    rollouts: [
      {
        task: "sums/3",
        score: null,
        error: { code: "not_regraded", message: expect.stringContaining("submitted nothing") },
      },
      { task: "sums/2", score: 1 },
      {
        task: "sums/1",
        score: null,
        error: { code: "not_regraded", message: expect.stringContaining("another prompt") },
      },
    ],
  });
});

test("a whole system is regraded only if its snapshot was kept", async () => {
  const taskFor = (word) =>
    harborTask({}, { "tests/test.sh": passIf(`grep -q ${word} /etc/made`), "solution/solve.sh": null });
  const [wrong, right] = [await taskFor("no"), await taskFor("yes")];
  const play = (keepSnapshots) =>
    proctor.run({ tasks: [wrong], agent: { command: "echo yes > /etc/made" }, keepSnapshots });
  const [kept, plain] = await Promise.all([play(true), play(false)]);
  const tasks = [{ ...right, name: wrong.name }];
  expect([scoresOf(kept), scoresOf(await proctor.regrade(kept.id, { tasks }))]).toEqual([[0], [1]]);
  expect((await proctor.regrade(plain.id, { tasks })).rollouts[0].error.message).toContain(
    "--keep-snapshots",
  );
  expect(await proctor.store.snapshots.list()).toEqual([]);
});

const judged = () =>
  taskOf({ grader: { checks: [{ judge: ["Is seven"], file: "value.txt", model: "gpt-judge" }] } });
const isJudge = ({ body }) => body.model === "gpt-judge";
const agentOr = (judge) => (request) => (isJudge(request) ? judge() : { text: "Done." });

test("after a fault during the grading, the stored work is graded again and the agent is not replayed", async () => {
  provider.play();
  provider.script = agentOr(() =>
    provider.requests.filter(isJudge).length <= 5 ? 500 : { text: verdict(true) },
  );
  const { rollouts } = await proctor.run({ tasks: [await judged()], agent: "claude-x" });
  expect(rollouts).toMatchObject([
    { score: 1, tries: 2, usage: { input: 10 }, earlier: [{ error: { code: "model_failed" } }] },
  ]);
  expect([provider.requests.filter((request) => !isJudge(request)).length, rollouts[0].submitted]).toEqual([
    1,
    undefined,
  ]);
  expect((await proctor.trajectory(rollouts[0].id)).steps.at(-1).text).toBe("Done.");
});

test("a run that was killed during a grading is resumed without its agent", async () => {
  const [cwd, folder] = [
    folderOf(),
    taskFolder({ grader: { checks: [{ judge: ["Is one"], file: "value.txt", model: "gpt-judge" }] } }),
  ];
  const { child, ended } = startCli(["run", folder, "--agent", "claude-x", "--id", "killed"], { cwd });
  provider.play();
  provider.script = agentOr(() => child.kill("SIGKILL") && "hang");
  await ended;
  provider.script = agentOr(() => ({ text: verdict(true) }));
  await using resumer = await Proctor.open({ host: hostWith(), data: join(cwd, ".proctor") });
  expect((await resumer.resume("killed")).rollouts).toMatchObject([{ score: 1, usage: { input: 10 } }]);
  expect(provider.requests.filter((request) => !isJudge(request))).toHaveLength(1);
});

test("from the command line, failures are retried, a fixed grader regrades, and the runs are compared", async () => {
  const [folder, how] = [
    rowsFolder({ grader: { checks: [{ contains: "{{question}}" }] } }),
    { cwd: folderOf() },
  ];
  provider.play();
  provider.script = ({ text }) => (text.includes("2+2") ? { error: "No." } : { text: "2" });
  expect((await cli(["run", folder, "--agent", "claude-x", "--id", "one"], how)).stdout).toContain(
    "--retry-failed",
  );
  expect((await cli(["resume", "one"], how)).stderr).toMatch(/nothing to resume.*--retry-failed/);

  provider.play({ text: "4" });
  const { rollouts } = (await cli(["resume", "one", "--retry-failed", "--json"], how)).json();
  expect(rollouts).toMatchObject([
    { tries: 1 },
    { score: 0, tries: 2, earlier: [{ error: { code: "model_refused" } }] },
    { tries: 1 },
  ]);

  writeFileSync(join(folder, "task.yaml"), rowsYaml());
  expect((await cli(["regrade", "one", "--id", "two"], how)).stdout).toMatch(/Total +3\/3 +0.6667/);
  expect((await cli(["compare", "one", "two", "--json"], how)).json()).toMatchObject({
    difference: expect.closeTo(2 / 3),
    standardError: expect.closeTo(1 / 3),
    tasks: [
      { task: "sums/a", difference: 1 },
      { task: "sums/b", difference: 1 },
      { task: "sums/c", difference: 0 },
    ],
  });
  expect(provider.requests).toHaveLength(1);
});
