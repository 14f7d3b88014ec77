import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { loadTask, loadTasks, taskFromArchive } from "../../src/formats/load-task.js";
import { LIMITS } from "../../src/limits.js";
import { readArchive } from "../../src/tree/read-archive.js";
import { folderOf, tarOf, taskOf } from "../support/folders.js";

const YAML = "task: { name: a, description: b }\ngrader: { command: 'true' }\n";
const HARBOR = {
  "task.toml": "",
  "instruction.md": "Do it.",
  "tests/test.sh": "true\n",
  "environment/Dockerfile": "FROM proctor/base\n",
};

test.each([
  ["task.yml", "task.yaml"],
  ["Task.yaml", "task.yaml"],
  ["task.yaml.txt", "task.yaml"],
  ["TASK.TOML", "task.toml"],
])("%s never shortens a dataset silently", async (name, meant) => {
  const root = folderOf({ "a/task.yaml": YAML, [`b/${name}`]: YAML });
  for (const path of [root, `${root}/b`, `${root}/b/${name}`])
    await expect(loadTasks(path)).rejects.toThrow(`b/${name} must be named ${meant}.`);
  expect(await loadTasks(root, { exclude: ["b"] })).toHaveLength(1);
});

test("a task.yml above real tasks is some other file", async () => {
  expect(await loadTasks(folderOf({ "task.yml": "", "a/task.yaml": YAML }))).toHaveLength(1);
});

test("a misnamed private folder is named, and stays out of the agent's image", async () => {
  const files = {
    Dockerfile: "FROM proctor/base\nCOPY . /app\n",
    "Solution/solve.sh": "x",
    "Grader/answers.txt": "x",
    "data/a": "x",
  };
  const { dockerfile, warnings } = await taskOf({}, files);
  expect(
    dockerfile.context.map(({ path }) => path).filter((path) => /^(solution|grader|data)\//i.test(path)),
  ).toEqual(["data/a"]);
  expect(warnings).toEqual([
    expect.stringContaining("Grader is not read as grader."),
    expect.stringContaining("Solution is not read as solution."),
  ]);
  expect(
    (await taskOf({ grader: { command: "true", private: ["Grader"] } }, { "Grader/a": "x" })).warnings,
  ).toEqual([]);
});

test("a misnamed seed, Dockerfile or compose file is named", async () => {
  const native = await loadTask(
    folderOf({ "task.yaml": YAML, "Seed/a": "x", dockerfile: "FROM proctor/base\n" }),
  );
  expect(native.warnings.join()).toMatch(/Seed is not read as seed.*dockerfile is not read as Dockerfile/);
  const harbor = await loadTask(
    folderOf({ ...HARBOR, "environment/compose.yaml": "", "Solution/solve.sh": "x" }),
  );
  expect(harbor.warnings.join()).toMatch(
    /Solution is not read.*compose.yaml is not read as docker-compose.yaml/,
  );
});

test("a script that Linux cannot start because of its line endings is named", async () => {
  const script = "#!/bin/sh\r\ntrue\r\n";
  const { warnings } = await taskOf(
    {},
    { "seed/run.sh": script, "seed/fine.sh": "#!/bin/sh\n", "solution/solve.sh": script },
  );
  expect(warnings).toEqual([expect.stringContaining("seed/run.sh has Windows line endings")]);
  const harbor = await loadTask(folderOf({ ...HARBOR, "environment/setup.sh": script }));
  expect(harbor.warnings).toEqual([expect.stringContaining("environment/setup.sh has Windows line endings")]);
});

test("an archive from macOS loads, and a zip file is called one", async () => {
  const read = (bytes) => readArchive(Readable.from([bytes]), LIMITS.upload);
  const tar = await tarOf(
    { name: "t/task.yaml", content: YAML },
    { name: ".DS_Store" },
    { name: "__MACOSX/t/._task.yaml" },
  );
  expect((await taskFromArchive(await read(tar))).name).toBe("a");
  await expect(read(Buffer.from("PK\x03\x04 and more"))).rejects.toThrow("This is a zip file");
  await expect(loadTasks(`${folderOf({ "t.zip": "" })}/t.zip`)).rejects.toThrow("is an archive. Unpack it");
});
