import { expect, test } from "vitest";
import { stringify } from "yaml";
import { describeAudits } from "../../src/cli/audit-report.js";
import { cli } from "../support/cli.js";
import { folderOf } from "../support/folders.js";

const taskYaml = (name: string, command: string) => ({
  [`${name}/task.yaml`]: stringify({ task: { name, description: "Work." }, grader: { command } }),
});

test("a dataset's audit keeps its other results when one task does not load and one cannot be graded", async () => {
  const dataset = folderOf({
    ...taskYaml("a-free", 'echo 1 > "$PROCTOR_RESULT"'),
    ...taskYaml("a-crashing", "exit 1"),
    ...taskYaml("a-sound", 'echo 0 > "$PROCTOR_RESULT"'),
    ...taskYaml("other", "exit 1"),
    "a-unreadable/task.yaml": "task: [",
  });
  const only = ["do-nothing", "exit-early", "write-reward"].flatMap((name) => ["--only", name]);
  const { code, json } = await cli(["audit", dataset, "--include", "a-*", ...only, "--json"]);
  expect(code).toBe(2);
  const report = describeAudits(json().tasks);
  expect(report.split("\n").slice(1, 5)).toEqual([
    expect.stringMatching(/^a-crashing +ERROR/),
    expect.stringMatching(/^a-free +PAYS +- +strict +do-nothing +exit-early$/),
    expect.stringMatching(/^a-sound +clean/),
    expect.stringMatching(/a-unreadable +ERROR/),
  ]);
  expect(report).toMatch(/a-crashing could not be audited.*1 of 4 tasks are clean.*no proof/s);
});

test("a task's name cannot start a row of the table", () => {
  expect(describeAudits([{ task: "a\nforged  clean", probes: [], checks: [] }])).not.toMatch(/^forged/m);
});
