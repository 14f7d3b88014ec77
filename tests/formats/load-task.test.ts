import { utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { scanFolder } from "../../src/tree/scan-folder.js";
import { folderOf, taskFolder, taskOf } from "../support/folders.js";

const files = (tree) => tree.filter(({ type }) => type !== "folder").map(({ path }) => path);
const graded = (more) => ({ grader: { command: "true", ...more } });

test("divides a task's files by who may see them", async () => {
  const task = await taskOf(graded({ private: ["answers/", "seed/key.txt"], expose: ["hidden.py"] }), {
    ...{
      Dockerfile: "FROM proctor/base",
      ".dockerignore": "\uFEFF*.log\r\n!keep.log\r\n",
      "a.log": "",
      "keep.log": "",
    },
    ...{
      "answers/a": "",
      "answers-public": "",
      "seed/key.txt": "",
      "hidden.py": "",
      "eval/e": "",
      "grader/g": "",
    },
    ...{ "solution/solve.sh": "", "seed/.git/HEAD": "", "store/proctor.db": "", "store/token": "" },
  });
  expect(files(task.seed)).toEqual(["value.txt"]);
  expect(files(task.dockerfile.context)).toEqual([
    ".dockerignore",
    "Dockerfile",
    "answers-public",
    "keep.log",
    "seed/value.txt",
  ]);
  expect(files(task.private)).toEqual(["answers/a", "eval/e", "grader/g", "hidden.py", "seed/key.txt"]);
  expect(files(task.solution)).toEqual(["solve.sh"]);
});

test("the id follows content and overrides, not place or time", async () => {
  const [one, two] = [taskFolder(), taskFolder()];
  utimesSync(join(two, "seed/value.txt"), 1, 1);
  const { id } = await loadTask(one);
  expect((await loadTask(join(two, "task.yaml"))).id).toBe(id);
  expect((await loadTask(two, { set: ["grader.timeout=1"] })).id).not.toBe(id);
  writeFileSync(join(two, "seed/value.txt"), "2\n");
  expect((await loadTask(two)).id).not.toBe(id);
});

test("links out of the seed are left out with a warning, dangling or not", async () => {
  const links = {
    "seed/out": { link: "../task.yaml" },
    "seed/gone": { link: "/nowhere" },
    "seed/in": { link: "value.txt" },
  };
  const task = await taskOf({}, links);
  expect(files(task.seed)).toEqual(["in", "value.txt"]);
  expect(task.warnings).toEqual([
    expect.stringMatching(/seed\/gone is a link/),
    expect.stringMatching(/seed\/out is a link/),
  ]);
});

test.each([
  [
    graded({ private: ["typo.py"] }),
    {},
    /task.yaml:\d+: grader.private\[0\] names typo.py, which is not in the task's folder/,
  ],
  [graded({ private: ["key"] }), { key: { link: "seed/value.txt" } }, /names key, which is a link/],
  [{ grader: {} }, {}, /task.yaml:\d+: grader names no grader/],
  [{}, { Dockerfile: { link: "/etc/hostname" } }, /Dockerfile is a link/],
  [{}, { "task.yaml": `# ${"x".repeat(2 ** 20)}` }, /task.yaml is over the limit of 1 MiB/],
])("refuses a task that cannot work: %#", async (config, more, message) => {
  await expect(taskOf(config, more)).rejects.toThrow(message);
});

test("a folder that is no task says so", async () => {
  await expect(loadTask(folderOf())).rejects.toThrow("has no task.yaml");
  await expect(loadTask(join(folderOf(), "typo"))).rejects.toThrow("typo does not exist");
});

test("a folder over the limits is refused", async () => {
  const folder = folderOf({ a: "12345", b: "", c: "" });
  await expect(scanFolder(folder, { files: 2, bytes: 99 })).rejects.toThrow("over the limit of 2 files");
  await expect(scanFolder(folder, { files: 9, bytes: 4 })).rejects.toThrow("and 4 bytes, at a");
  expect(await scanFolder(folder, { files: 3, bytes: 5 })).toHaveLength(3);
});
