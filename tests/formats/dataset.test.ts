import { expect, test } from "vitest";
import { loadTasks } from "../../src/index.js";
import { folderOf } from "../support/folders.js";
import { harborFiles, under } from "../support/harbor-task.js";

const files = {
  ...under("git/git-log", harborFiles()),
  ...under("git/git-gpu", harborFiles({ environment: { gpus: 1 } })),
  "own/task.yaml": "task: { name: own, description: d }\ngrader: { command: 'true' }",
  "own/seed/inner/task.toml": "",
  "hud.jsonl": ["first", "second"]
    .map((id) => JSON.stringify({ id, env: { name: "e" }, scenario: "s" }))
    .join("\n"),
  "registry.json": '[{ "name": "no task" }]',
  "git/up": { link: ".." },
};
const dataset = folderOf(files);
const namesOf = async (filters) =>
  (await loadTasks(dataset, { images: { e: "proctor/base" }, ...filters })).map(({ name }) => name);

test("a folder of tasks in any mix of formats is a dataset", async () => {
  expect(await namesOf({ exclude: ["*-gpu"] })).toEqual(["git-log", "first", "second", "own"]);
});

test("a filter matches a task or a folder above it, and exclude wins", async () => {
  expect(await namesOf({ include: ["git", "second"], exclude: ["git-gpu"] })).toEqual(["git-log", "second"]);
  await expect(namesOf({ include: ["nothing"] })).rejects.toThrow("passes --include and --exclude");
});

test("one task that does not load stops all, and is named", async () => {
  await expect(namesOf({})).rejects.toThrow(/git-gpu\/task\.toml: .*a GPU.*\n1 of 4 did not load/);
});
