import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf } from "../support/folders.js";
import { harborTask, REWARD } from "../support/harbor-task.js";
import { graderSource } from "../support/python-task.js";

const { proctor, play, containersOf } = await openProctor();
const command = 'proctor-run sh main.sh && echo 1 > "$PROCTOR_RESULT"';
const seed = { "seed/main.sh": "true\n" };
const submitting = (line: string) => ({ command: `cat > main.sh <<'END'\n${line}\nEND` });
const HANG = submitting("sleep 99");

test.each([
  ["command", { command }, {}],
  [
    "Python",
    {},
    { "eval/grader.py": graderSource('subprocess.run(["proctor-run", "sh", "main.sh"])\nreturn 1.0') },
  ],
  [
    "TypeScript",
    { entrypoint: "grade.ts" },
    { "grade.ts": 'export default async ({ sandbox }) => (await sandbox.exec("sh main.sh", {})).exitCode;' },
  ],
  ["checks", { checks: [{ bash: "sh main.sh", timeout: 60 }] }, {}],
])("a submission that hangs a %s grader is the agent's failure", async (_, grader, files) => {
  const task = await taskOf({ grader: { ...grader, timeout: 3 } }, { ...seed, ...files });
  expect(await play(task, HANG)).toMatchObject({
    score: null,
    error: { code: "grader_timeout", blame: "agent" },
  });
  expect(await containersOf()).toEqual([]);
});

test.each([
  ["memory", { memory: "64m" }, `python3 -c "b'x' * 2**28"`, "ran out of memory"],
  ["processes", { pids: 64 }, "for i in $(seq 200); do sleep 9 & done", "limit of processes"],
  ["storage", { storage: "32m" }, "head -c 150000000 /dev/zero > big; sleep 99", "environment.storage"],
])(
  "a submission that uses up the grader's %s is the agent's failure",
  async (_, environment, line, words) => {
    const task = await taskOf({ environment, grader: { command, timeout: 60 } }, seed);
    const { error } = await play(task, submitting(line));
    expect(error).toMatchObject({ blame: "agent", message: expect.stringContaining(words) });
  },
);

test("submissions that hang test.sh are counted, unless the run excludes them", async () => {
  const task = await harborTask(
    { verifier: { timeout_sec: 2 } },
    { "tests/test.sh": `sh main.sh; echo 1 > ${REWARD}` },
  );
  const { summary } = await proctor.run({ tasks: [task], agent: HANG, repeat: 2 });
  expect(summary).toMatchObject({
    scored: 0,
    counted: 2,
    mean: 0,
    passAtK: { 1: 0 },
    failures: { agent: 2 },
  });
  const excluded = await proctor.run({ tasks: [task], agent: HANG, agentFailures: "exclude" });
  expect(excluded.summary).toMatchObject({ agentFailures: "exclude", mean: null, failures: { agent: 1 } });
});

test("a seed that hangs is no excuse if the solution finishes", async () => {
  const files = { "seed/main.sh": "sleep 99\n", "solution/solve.sh": "echo true > main.sh" };
  const task = await taskOf({ grader: { command, timeout: 2, failure_score: -1 } }, files);
  expect((await proctor.run({ tasks: [task], agent: "none" })).summary.mean).toBe(-1);
});

test("a grader that is too slow for the task's own solution is to blame, though it finishes on the seed", async () => {
  const grader = { command: 'test -f done && sleep 99; echo 0 > "$PROCTOR_RESULT"', timeout: 2 };
  const task = await taskOf({ grader }, { "solution/solve.sh": "touch done" });
  expect((await play(task, { command: "touch done" })).error).toMatchObject({ blame: "grader" });
});

test("a folder that hangs the grader is blamed as a rollout would be", async () => {
  const task = await taskOf({ grader: { command, timeout: 2 } }, seed);
  const attempt = await proctor.gradeFolder(task, folderOf({ "main.sh": "sleep 99\n" }));
  expect(attempt).toMatchObject({ status: "timeout", error: { blame: "agent" } });
});
