import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { cli, startCli } from "../support/cli.js";
import { engineContainersOf } from "../support/containers.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder } from "../support/folders.js";

const { proctor, docker, containersOf } = await openProctor();
const task = taskFolder();

test.each(["setup", "doctor"])("%s reports the engine", async (command) => {
  const { code, json } = await cli([command, "--json"]);
  const { host, version } = proctor.engine.info;
  expect({ code, ...json() }).toMatchObject({ code: 0, engine: { host, version } });
});

test("a DOCKER_HOST that does not answer stops setup", async () => {
  const { code, stderr } = await cli(["setup"], { env: { DOCKER_HOST: `unix://${folderOf()}/none` } });
  expect({ code, stderr }).toEqual({
    code: 1,
    stderr: expect.stringContaining("(from DOCKER_HOST) does not answer"),
  });
});

test("init makes a task that validates, also from inside it, and overwrites nothing", async () => {
  const cwd = folderOf();
  expect((await cli(["init", "a: b"], { cwd })).code).toBe(0);
  const { code, json } = await cli(["validate", ".", "--json"], { cwd: join(cwd, "a: b") });
  expect({ code, ...json() }).toMatchObject({ code: 0, seed: { score: 0.5 }, solution: { score: 1 } });
  expect(await cli(["init", "a: b"], { cwd })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("not empty"),
  });
});

test("grade prints a folder's grade", async () => {
  const { code, json } = await cli(["grade", task, folderOf({ "value.txt": "0.25" }), "--json"]);
  expect({ code, ...json() }).toMatchObject({ code: 0, score: 0.25 });
});

test("run shows its progress and a table of scores", async () => {
  const { code, stdout, stderr } = await cli([
    "run",
    task,
    "--agent-command",
    "echo 7 > value.txt; exit 3",
    "--repeat",
    "2",
  ]);
  expect(code).toBe(0);
  expect(stderr).toContain("2/2 done");
  expect(stdout).toMatch(/^sample +2\/2 +7 +0 +7 +7 +1 +1 +0$/m);
  expect(stdout).toContain("The agent ended with status 3 in 2 of 2 rollouts.");
});

test("run --json prints one value, and exits 1 when a rollout has no score", async () => {
  const { code, json } = await cli([
    "run",
    task,
    "--agent",
    "none",
    "--id",
    "a",
    "--set",
    "grader.command=exit 1",
    "--json",
  ]);
  expect({ code, ...json() }).toMatchObject({
    code: 1,
    id: "a",
    rollouts: [{ task: "sample", status: "failed" }],
    summary: { mean: null },
  });
});

test("a failed grade shows the author what the grader printed, without its control codes", async () => {
  const { code, stdout } = await cli([
    "validate",
    taskFolder({ grader: { command: "printf '\\033]0;t\\007\\033[2Jtrace\\b'; exit 1" } }),
  ]);
  expect(code).toBe(1);
  expect(stdout).toBe(
    "Seed: no score (blame: grader)\n  The grader ended with status 1.\n  The grader printed:\n    trace\n",
  );
});

test.each([
  [["frobnicate"], "unknown command"],
  [["run"], "missing required argument"],
  [["run", task, "--repeat", "1.5"], "whole number"],
  [["run", task, "--agent", "none", "--agent-command", "x"], "cannot be used with"],
  [["run", task], "sample has none"],
  [["validate", "absent"], "absent does not exist"],
  [["validate", task, "--set", "grader.timeout=x"], "grader.timeout must be a number"],
  [["validate", task, "--set", "workspace.setup=[exit 9]"], "ended with status 9"],
])("bad usage or a bad task exits 2: %j", async (args, message) => {
  const { code, stderr, json } = await cli([...args, "--json"]);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(message) });
  expect(json().error.message).toContain(message);
});

test("serve listens on loopback, keeps its token in a private file, and takes its sandboxes with it", async () => {
  const data = join(folderOf(), "data");
  const { child, output, ended } = startCli(["serve", "--port", "0"], { env: { PROCTOR_DATA: data } });
  await expect.poll(() => output.stdout, { timeout: 30_000 }).toMatch(/http:\/\/127\.0\.0\.1:\d+/);
  const token = readFileSync(join(data, "token"), "utf8").trim();
  expect(statSync(join(data, "token")).mode & 0o777).toBe(0o600);
  const request = {
    method: "POST",
    headers: { authorization: `Bearer ${token}` },
    body: '{"image": "proctor/base"}',
  };
  expect((await fetch(`${/http:[^ ]*\d/.exec(output.stdout)[0]}/v1/sandboxes`, request)).status).toBe(200);
  child.kill("SIGTERM");
  const { code, stdout, stderr } = await ended;
  expect(code).toBe(0);
  expect(stdout + stderr).not.toContain(token);
  expect(await engineContainersOf(docker, child.pid)).toEqual([]);
});

describe("Leaks", () => {
  const slow = taskFolder(
    { grader: { command: "sleep 100" } },
    { Dockerfile: "FROM proctor/base\nVOLUME /scratch" },
  );

  test.each([
    ["SIGINT", "agent"],
    ["SIGKILL", "agent"],
    ["SIGKILL", "grader"],
  ])("%s while the %s works leaves no container or scratch volume", async (signal, role) => {
    const agent = role === "agent" ? "trap '' TERM HUP; sleep 100" : "true";
    const { child, ended } = startCli([
      "run",
      slow,
      "--agent-command",
      agent,
      "--repeat",
      "3",
      "--concurrency",
      "3",
      "--json",
    ]);
    const working = async () =>
      (await containersOf(child.pid)).filter(
        (each) => each.role === role && each.processes.includes("sleep"),
      );
    await expect.poll(working, { timeout: 90_000 }).toHaveLength(3);
    const scratch = (await engineContainersOf(docker, child.pid)).flatMap(({ Mounts }) =>
      Mounts.filter(({ RW }) => RW).map(({ Name }) => Name),
    );
    expect(scratch).not.toEqual([]);
    child.kill(signal);
    const { code, json } = await ended;
    if (signal === "SIGINT") expect({ code, ...json().summary }).toMatchObject({ code: 1, cancelled: 3 });

    await expect.poll(() => engineContainersOf(docker, child.pid), { timeout: 60_000 }).toEqual([]);
    const left = async () =>
      (await docker.listVolumes()).Volumes.filter(({ Name }) => scratch.includes(Name));
    await expect.poll(left, { timeout: 20_000 }).toEqual([]);
  });
});
