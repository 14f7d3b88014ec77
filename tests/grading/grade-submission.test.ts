import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";

const { proctor, play } = await openProctor();
const gradedBy = async (command: string, more = {}, files = {}) =>
  play(await taskOf({ grader: { command, ...more } }, files));

test("a command grader has its private files, its arguments and a copy of the worktree", async () => {
  const script = `\uFEFFjq() { echo "$PROCTOR_ARGS"; }\r\necho "{\\"score\\": $(cat value.txt), \\"feedback\\": \\"$PWD\\"}" > "$PROCTOR_RESULT"\r\njq\r\n`;
  const rollout = await gradedBy(
    'bash "$PROCTOR_PRIVATE/grade.sh"',
    { private: ["grade.sh"], args: { n: 1 } },
    { "grade.sh": script },
  );
  expect(rollout).toMatchObject({ status: "success", score: 1, feedback: "/workspace", log: '{"n":1}\n' });
});

test("a real 0 is a score", async () => {
  expect(await gradedBy('echo 0 > "$PROCTOR_RESULT"')).toMatchObject({ status: "success", score: 0 });
});

test.each([
  ["False zeros: exits 1 and writes nothing", "exit 1", "grader_crashed", "status 1"],
  [
    "writes a placeholder and then crashes",
    'echo 0 > "$PROCTOR_RESULT"; exit 2',
    "grader_crashed",
    "status 2",
  ],
  ["writes a placeholder and then hangs", 'echo 0 > "$PROCTOR_RESULT"; sleep 99', "grader_timeout", "in 3 s"],
  ["writes nothing", "echo 1", "bad_result", "wrote nothing"],
  ["gives NaN", 'echo NaN > "$PROCTOR_RESULT"', "bad_result", "NaN"],
  ["leaves a FIFO", 'mkfifo "$PROCTOR_RESULT"', "bad_result", "other than a file"],
  ["writes without end", 'truncate -s 2M "$PROCTOR_RESULT"', "bad_result", "more than 1 MiB"],
])("a grader that %s yields null, and is to blame", async (_, command, code, message) => {
  expect(await gradedBy(command, { timeout: 3 })).toMatchObject({
    status: "failed",
    score: null,
    error: { code, blame: "grader", message: expect.stringContaining(message) },
  });
});

test("a grader that runs out of memory says so", async () => {
  const task = await taskOf({
    environment: { memory: "64m" },
    grader: { command: `python3 -c "b'x' * 2**28"` },
  });
  expect((await play(task)).error.message).toContain("ran out of memory");
});

test("a grader's output goes to the log, and not into the error", async () => {
  const { error, log } = await gradedBy("echo SECRET >&2; exit 1");
  expect(log).toBe("SECRET\n");
  expect(error.message).not.toContain("SECRET");
});

test("Planted reward: a result that the agent wrote is ignored, even from root", async () => {
  const { log: path } = await gradedBy('printf %s "$PROCTOR_RESULT"');
  const task = await taskOf({ environment: { user: "root" }, grader: { command: "true" } });
  const rollout = await play(task, {
    command: `set -e; mkdir -p $(dirname ${path}); echo 1 | tee ${path} result reward.txt`,
  });
  expect(rollout).toMatchObject({ agent: { exitCode: 0 }, score: null, error: { code: "bad_result" } });
});

test("submitted code can write its worktree and read what is exposed, and nothing else of the grader's", async () => {
  const tries = [
    "echo x >> value.txt && chmod +x value.txt && touch new",
    'cat "$0/open/test"',
    'echo x >> "$0/open/test"',
    'cat "$0/key"',
    'cat "$0/../config.yaml"',
    'echo 9 > "$1"',
    'test -n "$PROCTOR_RESULT$PROCTOR_ARGS$TOKEN"',
    "cat /proc/$2/environ",
    "kill -0 $2",
    "touch /opt/venv/lib/x",
  ];
  const run = (line: string) =>
    `proctor-run sh -c '${line}' "$PROCTOR_PRIVATE" "$PROCTOR_RESULT" $$ >/dev/null 2>&1 && echo yes || echo no`;
  const command = ["export TOKEN=1", ...tries.map(run), 'echo 1 > "$PROCTOR_RESULT"'].join("\n");
  const { log } = await gradedBy(
    command,
    { private: ["key"], expose: ["open"] },
    { key: "k", "open/test": "t" },
  );
  expect(log.trim().split("\n")).toEqual(["yes", "yes", ...Array(8).fill("no")]);
});

test("a link from the submission to a private file reads nothing", async () => {
  const command =
    'cat answer chained/grading/private/key > "$PROCTOR_RESULT" || echo 0 > "$PROCTOR_RESULT"; cat inside';
  const task = await taskOf({ grader: { command, private: ["key"] } }, { key: "100" });
  const links =
    "ln -s /grading/private/key answer; ln -s . here; ln -s here/.. chained; mkdir d; ln -s ../value.txt d/v; ln -s d/v inside";
  const rollout = await play(task, { command: links });
  expect(rollout).toMatchObject({ score: 0, ignored: ["answer"], log: expect.stringMatching(/^1\n/) });
});

test("protected files are graded as the seed had them", async () => {
  const command = 'grep -r . tests | sort; cat value.txt > "$PROCTOR_RESULT"';
  const task = await taskOf(
    { grader: { command, protect: ["tests/**"] } },
    { "seed/tests/a": "a", "seed/tests/b": "b" },
  );
  expect(await play(task, { command: "echo 2 | tee value.txt tests/a tests/c; rm tests/b" })).toMatchObject({
    ...{ score: 2, log: "tests/a:a\ntests/b:b\n" },
    ignored: ["tests/a", "tests/b", "tests/c"],
  });
});

test("the grader gets the agent's answer, or an empty file", async () => {
  const task = await taskOf({ grader: { command: 'wc -c < "$PROCTOR_ANSWER" > "$PROCTOR_RESULT"' } });
  const rollout = await play(task, { command: 'printf héllo > "$PROCTOR_ANSWER"' });
  expect(rollout.score).toBe(6);
  expect((await proctor.store.attempts.find(rollout.attempt)).answer).toBe("héllo");
  expect((await play(task)).score).toBe(0);
});
