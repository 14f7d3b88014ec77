import { expect, test } from "vitest";
import { compileTask } from "../../src/formats/index.js";
import { playRollout } from "../../src/rollout/rollout.js";
import { buildTask } from "../../src/session/built-task.js";
import { inContainers } from "../../src/session/in-containers.js";
import { Session } from "../../src/session/session.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { plainServerImage } from "../support/images.js";

const { proctor } = await openProctor();
const open = (built) => Session.open(inContainers(built), { subject: "test", sandbox: { ttl: 120 } });

// No format compiles to this plan: it has several steps, and grades a worktree in each.
const single = compileTask(await taskOf());
const [step] = single.steps;
const twoSteps = await buildTask(proctor, {
  ...single,
  steps: [
    { ...step, name: "one", prompt: "2", minRewards: { reward: 2 } },
    { ...step, name: "two", prompt: "6" },
  ],
});

test("a rollout plays any plan, whether or not a format made it", async () => {
  const agent = { command: 'cat "$PROCTOR_PROMPT" > value.txt', gateway: false };
  expect(await playRollout(twoSteps, { subject: "rollout", store: proctor.store, agent })).toMatchObject({
    score: 4,
    subscores: [
      { name: "one", value: 2 },
      { name: "two", value: 6 },
    ],
  });
});

test("a session advances once, and only for an attempt that scored enough", async () => {
  await using session = await open(twoSteps);
  const low = await session.submit();
  expect(await session.advance({ ...low, metadata: { nextStep: "two" } })).toBe(false);
  expect([await session.advance(low), session.prompt]).toEqual([false, "2"]);

  await session.sandbox.exec("echo 2 > value.txt");
  const [first, second] = await Promise.all([session.submit(), session.submit()]);
  expect([await session.advance(first), await session.advance(second), session.prompt]).toEqual([
    true,
    false,
    "6",
  ]);
  expect((await proctor.store.attempts.list({ team: session.team.id })).items).toEqual([]);
});

test("a fork continues from its parent's step and scores", async () => {
  await using session = await open(twoSteps);
  await session.sandbox.exec("echo 2 > value.txt");
  await session.advance(await session.submit());
  await using fork = (await session.fork(["fork"], { ttl: 120 }))[0];
  await fork.sandbox.exec("echo 10 > value.txt");
  expect([fork.prompt, (await fork.submit()).score, (await session.submit()).score]).toEqual(["6", 6, 2]);
});

test("a call after the session has closed does not start its servers again", async () => {
  const task = await taskOf({ environment: { tools: [{ image: await plainServerImage(proctor) }] } });
  const session = await open(await buildTask(proctor, compileTask(task)));
  expect((await session.tools.callTool("count")).content).toMatchObject([{ text: "1" }]);
  await session.close();
  await expect(session.tools.callTool("count")).rejects.toThrow("This rollout is over.");
});

test("a folder is stored even if the sandbox that it must be graded in does not start", async () => {
  const services = { broken: { image: "proctor/base", command: "exit 3" } };
  const task = await taskOf({ environment: { services } });
  const attempt = await proctor.gradeFolder(task, folderOf({ "value.txt": "7\n" }), { answer: "seven" });
  expect(attempt).toMatchObject({ score: null, error: { code: "service_failed" }, answer: "seven" });
  expect(await proctor.store.trees.get(attempt.submission)).toMatchObject([{ path: "value.txt" }]);
});
