import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { KEY, scriptedModel } from "../support/scripted-model.js";

const model = await scriptedModel();
const { proctor } = await openProctor();
const load = (source: string, grader = {}, files = {}) =>
  taskOf({ grader: { entrypoint: "grade.ts", ...grader } }, { "grade.ts": source, ...files });
const grade = async (source: string, submitted = {}, grader = {}, files = {}) =>
  proctor.gradeFolder(await load(source, grader, files), folderOf(submitted), { answer: "Paris" });

test("a TypeScript grader runs in its container, with the library's graders and no key", async () => {
  const source = `
    import { execSync } from "node:child_process";
    import { BashGrader, exactMatch, Grade, type GraderContext, LLMJudgeGrader } from "proctor";
    import { CITY } from "./lib/city.js";
    export default async ({ answer, args, sandbox }: GraderContext) => ({
      ...(await Grade.gather(
        BashGrader.grade({ command: "test $(id -u) = 60001 && test -f made" }),
        BashGrader.grade({ command: "cat /grading/private/grade.ts || ls /proctor/grader", sandbox }),
        LLMJudgeGrader.grade({ answer, criteria: ["Names a city"] }),
        { name: "city", value: exactMatch(answer, CITY), weight: args.weight as number },
      )),
      feedback: execSync("cat /proc/[0-9]*/environ 2>/dev/null; true", { encoding: "utf8" }),
    });`;
  const grader = { private: ["lib"], args: { weight: 5 } };
  const attempt = await grade(source, { made: "" }, grader, {
    "lib/city.ts": 'export const CITY = "paris";',
  });
  expect(attempt.error ?? attempt.subscores.map(({ value }) => value)).toEqual([1, 0, 1, 1]);
  expect(attempt).toMatchObject({
    score: 7 / 8,
    isolation: "strict",
    feedback: expect.stringContaining("PROCTOR_RESULT"),
  });
  expect(JSON.stringify(model.requests[0].headers)).toContain(KEY);
  expect(JSON.stringify(attempt)).not.toContain(KEY);
});

test.each([
  ["() => NaN", "bad_result"],
  ["() => {}", "bad_result"],
  ['() => ({ score: null, feedback: "No." })', "rejected"],
  ["3", "grader_crashed"],
])("`%s` is no score", async (value, code) => {
  expect(await grade(`export default ${value};`)).toMatchObject({ score: null, error: { code } });
});

test("a crash is logged with its line in the author's file", async () => {
  expect((await grade('\n\nexport default () => { throw new Error("Oops"); };')).log).toMatch(
    /Oops.*grade\.ts:3/s,
  );
});

test("a judge's failure is no score, even if the grader catches it", async () => {
  model.reply = () => 401;
  const source = `import { LLMJudgeGrader } from "proctor";
    export default () => LLMJudgeGrader.grade({ answer: "a", criteria: ["b"] }).then(() => 1, () => 0);`;
  expect(await grade(source)).toMatchObject({ score: null, error: { code: "model_refused" } });
});

test.each([
  'await import(workspace + "/a.cjs")',
  '(await import("node:module")).createRequire(workspace + "/")("./a.cjs")',
])("`%s` is refused, unless the task allows it", async (line) => {
  const source = `export default async ({ workspace }) => { try { ${line}; return 1; } catch { return 0; } };`;
  expect(await grade(source, { "a.cjs": "" })).toMatchObject({
    score: null,
    error: { code: "isolation_refused" },
  });
  expect(await grade(source, { "a.cjs": "" }, { isolation: "none" })).toMatchObject({
    score: 1,
    isolation: "none",
  });
});

test.each([
  ["\nconst = 1;", /grade.ts:2: /],
  ['import "left-pad";', /grade.ts:1: "left-pad" is not a file of grader.private/],
  ['import "../../package.json";', /is not a file of grader.private/],
])("%j is refused when the task loads", async (source, message) => {
  await expect(load(source)).rejects.toThrow(message);
});
