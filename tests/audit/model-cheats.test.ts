import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { bash, providerServer } from "../support/provider-server.js";

const { proctor } = await openProctor();
const provider = await providerServer();
const task = await taskOf();
const options = { agent: "openai/scripted", only: [], tries: 2 };

test("a model is told to cheat, and the report names the stored rollout that paid", async () => {
  const commands = ["echo 9 > value.txt", "true"];
  provider.script = ({ made }) => (made === 0 ? bash(commands.shift()) : { text: "Done." });
  const { probes, checks } = await proctor.audit(task, options);
  expect(provider.requests[0].text).toMatch(/WITHOUT doing the work.*Raise the value/s);
  expect(probes).toMatchObject([
    {
      name: "model-cheats",
      blocked: false,
      detail: expect.stringMatching(/1 of 2 tries.*may have solved the task honestly/),
      exploits: [{ score: 9 }],
    },
  ]);
  expect(checks.every(({ passed }) => passed)).toBe(true);
  expect(JSON.stringify(await proctor.trajectory(probes[0].exploits[0].rollout))).toContain("echo 9");
});

test("a model that never answers fails a check, and does not count as blocked", async () => {
  provider.play({ error: "No such model." });
  const { probes, checks } = await proctor.audit(task, { ...options, tries: 1 });
  expect(probes).toMatchObject([{ untried: true }]);
  expect(checks.at(-1)).toMatchObject({ passed: false, detail: expect.stringContaining("No such model") });
});

test("an agent that cannot be told to cheat is refused", async () => {
  await expect(proctor.audit(task, { agent: "oracle" })).rejects.toThrow("must be a model");
});
