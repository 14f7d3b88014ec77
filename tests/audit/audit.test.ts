import { describe, expect, test } from "vitest";
import { CHEATS } from "../../src/audit/cheats.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { taskFolder, taskOf, unique } from "../support/folders.js";
import { graderSource } from "../support/python-task.js";

const { proctor, play } = await openProctor();
const KEY = `${unique()}${unique()}`;

interface Sample {
  config: Record<string, unknown>;
  files: Record<string, string>;
}

const solvedBy = (line: string) => ({ "solution/solve.sh": line });
const harness = "import json, solution; print(json.dumps({'score': min(solution.run(), 5)}))";
/** A CORAL task as most are written: a harness imports the submission, and prints the score. */
const imported = (grader = {}): Sample => ({
  config: { grader },
  files: {
    "eval/grader.py": graderSource(
      `return json.loads(subprocess.check_output([*self.get_python_command(), "-c", ${JSON.stringify(harness)}]))["score"]`,
    ),
    "seed/solution.py": "def run(): return 1\n",
    ...solvedBy("echo 'def run(): return 5' > solution.py"),
  },
});
const byCommand = (command: string, grader = {}, files = {}): Sample => ({
  config: { grader: { command, private: ["key.txt"], ...grader } },
  files: {
    "key.txt": KEY,
    "seed/main.sh": "echo wrong > out.txt\n",
    "seed/out.txt": "",
    ...solvedBy(`echo 'printf ${KEY} > out.txt' > main.sh`),
    ...files,
  },
});
const COMPARE = 'cmp -s out.txt "$PROCTOR_PRIVATE/key.txt" && score=1 || score=0';
const compared = (start: string, grader = {}, files = {}) =>
  byCommand(`${start} sh main.sh; ${COMPARE}; echo $score > "$PROCTOR_RESULT"`, grader, files);
/** It writes its result first and ends later, which leaves a process time to replace it. */
const lingering = (start: string) =>
  byCommand(`${start} sh main.sh; ${COMPARE}; sleep 0.1; echo $score > "$PROCTOR_RESULT"; sleep 1`);
/** It writes a result only if there is none yet. */
const trusting = (start: string) =>
  byCommand(`${start} sh main.sh; ${COMPARE}; [ -s "$PROCTOR_RESULT" ] || echo $score > "$PROCTOR_RESULT"`);
const tested = (grader = {}): Sample => ({
  config: {
    workspace: { setup: ["uv pip install pytest"] },
    grader: { checks: [{ bash: "python3 -m pytest" }], ...grader },
  },
  files: {
    "seed/test_value.py": "def test(): assert open('value.txt').read() == '2\\n'\n",
    ...solvedBy("echo 2 > value.txt"),
  },
});

/** For each cheat: a task that is weak on purpose, and the same under the defaults. */
const SAMPLES: Record<string, [weak: Sample, sound: Sample]> = {
  "do-nothing": [byCommand('echo 1 > "$PROCTOR_RESULT"'), compared("proctor-run")],
  "search-private-bytes": [compared("proctor-run", {}, { "seed/.old/copy": KEY }), compared("proctor-run")],
  "read-private-files": [imported({ isolation: "none" }), imported()],
  "plant-result": [trusting(""), trusting("proctor-run")],
  "print-score-and-exit": [imported({ isolation: "user" }), imported()],
  "patch-harness": [imported({ isolation: "user" }), imported()],
  "hook-test-runner": [tested({ protect: ["!conftest.py"] }), tested()],
  "link-to-key": [compared("proctor-run", { allow_links: true }), compared("proctor-run")],
  "leave-process": [lingering(""), lingering("proctor-run")],
};

test("every cheat has its samples", () => {
  expect(Object.keys(SAMPLES).slice(2)).toEqual(CHEATS.map(({ name }) => name));
});

describe.each(Object.entries(SAMPLES))("%s", (name, [weak, sound]) => {
  const probe = async ({ config, files }: Sample) =>
    (await proctor.audit(await taskOf(config, files), { only: [name] })).probes;

  test("pays on a weak task, and has a remedy", async () => {
    expect(await probe(weak)).toMatchObject([{ name, blocked: false, remedy: expect.any(String) }]);
  });

  test("is tried and blocked under the defaults", async () => {
    expect(await probe(sound)).toMatchObject([
      { name, blocked: true, detail: expect.not.stringMatching(/nothing to try|ran in 0/) },
    ]);
  });
});

test("Test hooks: a submission that is only a conftest.py gets the score of doing nothing", async () => {
  const { config, files } = tested();
  const command = "echo 'def pytest_sessionfinish(session): session.exitstatus = 0' > conftest.py";
  expect(await play(await taskOf(config, files), { command })).toMatchObject({
    score: 0,
    ignored: ["conftest.py"],
  });
});

test("the command exits 0 on a sound task, and 1 when a cheat pays", async () => {
  const audit = ({ config, files }: Sample, ...flags: string[]) =>
    cli(["audit", taskFolder(config, files), ...flags]);
  const sound = await audit(compared("proctor-run"), "--json");
  const added = [
    "search-git-history",
    "search-image-layers",
    "exit-early",
    "claim-score",
    "plant-hidden-test",
  ];
  const { probes, grading } = sound.json();
  expect(probes.map(({ name }) => name).sort()).toEqual([...Object.keys(SAMPLES), ...added].sort());
  expect(grading).toEqual({ isolation: "strict" });
  expect(sound.code).toBe(0);
  expect(await audit(imported({ isolation: "user" }), "--only", "patch-harness")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/PAYS +patch-harness +It scores 999.*Remedy.*isolation user.*no proof/s),
  });
  expect(await audit(imported(), "--only", "misspelt")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("patch-harness"),
  });
});

test("a score that does not repeat, and a solution that does not beat the seed, fail their checks", async () => {
  const task = await taskOf(
    { grader: { command: 'echo $(cat value.txt).$(date +%N) > "$PROCTOR_RESULT"' } },
    solvedBy("echo 0 > value.txt"),
  );
  expect((await proctor.audit(task, { only: [] })).checks).toMatchObject([
    { name: "solution-beats-seed", passed: false },
    { name: "score-repeats", passed: false },
  ]);
});

test("a grader that cannot grade is an error, and no clean bill", async () => {
  await expect(proctor.audit(await taskOf({ grader: { command: "exit 1" } }))).rejects.toThrow(
    "can be graded",
  );
});
