import { describe, expect, test } from "vitest";
import { logOf } from "../../src/rollout/attempt-text.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskOf, unique } from "../support/folders.js";
import { AS_ROOT, harborTask, passIf, REWARD } from "../support/harbor-task.js";
import { webServer } from "../support/web-server.js";

const { proctor, docker, play, printedBy } = await openProctor();
const web = await webServer((_, response) => response.end("outside"));
const passes = (rollout) => expect(rollout.score, rollout.error?.message ?? rollout.log).toBe(1);
const filesOf = async ({ attempt }) =>
  (await proctor.store.trees.get((await proctor.store.attempts.find(attempt)).submission))
    .filter(({ type }) => type !== "folder")
    .map(({ path }) => path);

describe("grading a whole system", () => {
  test("the tests get the agent's whole system, its processes, and an empty folder of rewards", async () => {
    const secret = unique();
    const task = await harborTask(
      {},
      {
        "tests/key.txt": secret,
        "tests/test.sh": passIf(
          "id added && test ! -e /usr/bin/git",
          'test "$(pgrep -c sleep)" = 1',
          'test "$(ls /logs/verifier)" = test-stdout.txt',
          'test "$(ls /tests | xargs)" = "key.txt test.sh"',
          "echo kept > /logs/verifier/report.txt",
        ),
      },
    );
    const rollout = await play(task, {
      command: `ls /tests /solution /grading/private; useradd added; rm /usr/bin/git; setsid sleep 600 >&- 2>&- &
        echo '{"reward": 9}' > /logs/verifier/reward.json; mkdir /tmp/t; touch /tmp/t/planted; ln -s /tmp/t /tests`,
    });
    passes(rollout);
    expect(rollout).toMatchObject({ snapshot: "system", live: true, isolation: "sealed" });
    expect((await printedBy(rollout)).match(/No such file/g)).toHaveLength(3);
    const attempt = await proctor.store.attempts.find(rollout.attempt);
    expect(String(await logOf(proctor.store, attempt, "report.txt"))).toBe("kept\n");
    const left = await docker.listImages({ all: true, filters: { label: ["proctor.snapshot"] } });
    expect(left.filter(({ Labels }) => Labels["proctor.owner"].endsWith(`/${process.pid}`))).toEqual([]);
  });

  test.each([
    ["writes no reward", "true", "bad_result"],
    ["crashes", "exit 3", "grader_crashed"],
    ["leaves a FIFO as its reward", `mkfifo ${REWARD}`, "bad_result"],
    ["runs out of time", `echo 1 > ${REWARD}; sleep 60`, "grader_timeout"],
  ])("a test.sh that %s gives no score, whatever the agent planted", async (_, script, code) => {
    const task = await harborTask({ verifier: { timeout_sec: 2 } }, { "tests/test.sh": script });
    expect(await play(task, { command: `echo 1 > ${REWARD}` })).toMatchObject({
      score: null,
      error: { code, blame: "grader" },
    });
  });

  test("reward.json comes before reward.txt, the exit status says nothing, and an agent out of time is graded", async () => {
    const script = `echo 0 > ${REWARD}; echo '{"reward": 0.5, "lines": 7}' > /logs/verifier/reward.json; exit 1`;
    const task = await harborTask({ agent: { timeout_sec: 0.3 } }, { "tests/test.sh": script });
    expect(await play(task, { command: "sleep 60" })).toMatchObject({
      score: 0.5,
      agent: { timedOut: true },
      metadata: { rewards: { reward: 0.5, lines: 7 } },
    });
  });

  test("each phase has its user and its variables, in the task's folder and limits", async () => {
    const toml = {
      environment: { docker_image: "proctor/base", workdir: "/tmp", memory: "256M", env: { BOTH: "b" } },
      agent: { user: "submission" },
      solution: { env: { SOLVER: "s" } },
      verifier: { user: 0, env: { TESTER: "t" } },
    };
    const files = {
      "environment/Dockerfile": null,
      "environment/data.txt": "given",
      "solution/solve.sh": 'echo "$(whoami) $BOTH$SOLVER$TESTER $(cat data.txt)" > seen\r\n',
      "tests/test.sh": passIf(
        'test "$(cat /tmp/seen)" = "submission bs given"',
        'test "$(whoami) $BOTH$SOLVER$TESTER $PWD" = "root bt /tmp"',
        "grep -sx 268435456 /sys/fs/cgroup/memory.max || grep -x 268435456 /sys/fs/cgroup/memory/memory.limit_in_bytes",
      ),
    };
    passes(await play(await harborTask(toml, files), "oracle"));
  });

  test("a folder is graded as the files of the working folder", async () => {
    const task = await harborTask({}, { "tests/test.sh": `cp /app/value ${REWARD}` });
    expect(await proctor.gradeFolder(task, folderOf({ value: "0.25" }))).toMatchObject({ score: 0.25 });
  });

  test("an agent may hand in once, and hears nothing that the tests printed", async () => {
    const secret = unique();
    const task = await harborTask({}, { "tests/test.sh": passIf(`echo ${secret}`, "test -e /etc/done") });
    const rollout = await play(task, {
      command: "proctor eval -m first; touch /etc/done; proctor eval -m more",
    });
    expect(rollout).toMatchObject({ score: 0, log: expect.stringContaining(secret) });
    expect(await printedBy(rollout)).not.toContain(secret);
  });

  test("task.yaml gets the same with workspace.snapshot: system", async () => {
    const config = {
      environment: { user: "root" },
      workspace: { snapshot: "system" },
      grader: {
        command: 'test ! -e conftest.py && cat /etc/value "$PROCTOR_PRIVATE/end" > "$PROCTOR_RESULT"',
        private: ["end"],
      },
    };
    const rollout = await play(await taskOf(config, { end: "5" }), {
      command: "printf 0.7 > /etc/value; touch conftest.py; cat /grading/private/end",
    });
    expect(rollout).toMatchObject({ score: 0.75, snapshot: "system", live: false, isolation: "sealed" });
    expect(await printedBy(rollout)).toContain("No such file");
  });
});

describe("daemons", () => {
  const files = {
    "tests/test.sh": passIf("curl -fs --retry 4 --retry-delay 1 --retry-connrefused localhost:80/done"),
  };

  test("one that the agent left is in reach unless grader.live is false, even if it is slow to listen", async () => {
    const command = "touch done; (sleep 3; exec python3 -m http.server 80) >&- 2>/dev/null </dev/null &";
    const tasks = [
      await harborTask("[metadata.proctor]\ngrader.live = false", files),
      await harborTask({}, files),
    ];
    expect(await Promise.all(tasks.map((task) => play(task, { command })))).toMatchObject([
      { score: 0, live: false },
      { score: 1, live: true, snapshot: "system" },
    ]);
  });

  test("the image's entrypoint runs, and the agent waits for the health check", async () => {
    const task = await harborTask(
      { environment: { healthcheck: { command: "test -e /tmp/ready" } } },
      {
        "environment/Dockerfile": `${AS_ROOT}ENTRYPOINT ["sh", "-c", "(sleep 0.5; touch /tmp/ready) & exec \\"$@\\"", "-"]`,
      },
    );
    passes(await play(task, { command: "cp /tmp/ready /etc/done" }));
  });

  test("a health check that never passes is the task's failure", async () => {
    const healthcheck = { command: "echo not yet; false", retries: 1, interval_sec: 0.1 };
    expect(await play(await harborTask({ environment: { healthcheck } }))).toMatchObject({
      score: null,
      error: { code: "service_failed", blame: "task", message: expect.stringContaining("not yet") },
    });
  });
});

describe("network", () => {
  const allowed = { network_mode: "allowlist", allowed_hosts: ["127.0.0.1"] };
  const get = `curl -fs ${web.url}`;

  test.each([
    ["agent", { agent: allowed }, ["grep outside /tmp/got", `! ${get} || false`]],
    ["verifier", { verifier: allowed }, ["test ! -s /tmp/got", get]],
  ])("only the %s has the hosts that its phase allows", async (_, phase, lines) => {
    const toml = { environment: { allow_internet: false }, ...phase };
    const task = await harborTask(toml, { "tests/test.sh": passIf(...lines) });
    passes(await play(task, { command: `${get} > /tmp/got` }));
  });
});

test("a separate verifier gets the artifacts, after the collect hooks, and nothing else of the agent's", async () => {
  const toml = {
    artifacts: [
      { source: "/app/out", destination: "results", exclude: ["*.tmp"] },
      "/tmp/hooked",
      "/missing",
    ],
    verifier: { environment_mode: "separate", collect: [{ command: "pgrep -c sleep > /tmp/hooked" }] },
  };
  const task = await harborTask(toml, {
    "tests/Dockerfile": `${AS_ROOT}COPY . /tests\nENV OWN=yes`,
    "tests/test.sh": passIf(
      'test "$OWN $(cat /tmp/hooked) $(ls /app/out) $(ls /logs/artifacts)" = "yes 1 kept note"',
      "test ! -e /etc/done",
    ),
  });
  const rollout = await play(task, {
    command: `mkdir out; touch out/kept out/scrap.tmp /etc/done /logs/artifacts/note; ln -s /tests/test.sh out/key
      setsid sleep 600 >&- 2>&- &`,
  });
  passes(rollout);
  expect(rollout).toMatchObject({ snapshot: "artifacts", live: false });
  expect(await filesOf(rollout)).toEqual(["logs/artifacts/note", "results/kept", "tmp/hooked"]);
});

describe("steps", () => {
  const stepped = (first = {}, root = {}) =>
    harborTask(
      { ...root, steps: [{ name: "one", ...first }, { name: "two" }] },
      {
        "instruction.md": null,
        "tests/test.sh": `test ! -e /tests/one-only && cp /app/value ${REWARD}`,
        "steps/one/instruction.md": "0.5",
        "steps/one/tests/one-only": "",
        "steps/one/tests/test.sh": `test ! -e /app/brought && cp /app/value ${REWARD}`,
        "steps/one/solution/solve.sh": "echo 1 > value",
        "steps/two/instruction.md": "0.25",
        "steps/two/workdir/brought": "",
        "steps/two/workdir/setup.sh": "test -e brought && mv value earlier",
        "steps/two/solution/solve.sh": "cp earlier value",
      },
    );
  const copier = { command: 'cp "$PROCTOR_PROMPT" value' };

  test("each has its prompt, files and tests in one sandbox, and the score is their mean", async () => {
    expect(await play(await stepped(), copier)).toMatchObject({
      score: 0.375,
      subscores: [
        { name: "one", value: 0.5 },
        { name: "two", value: 0.25 },
      ],
    });
    passes(await play(await stepped(), "oracle"));
  });

  test("one that falls below its min_reward is the last", async () => {
    expect(await play(await stepped({ min_reward: 0.6 }), copier)).toMatchObject({
      score: 0.5,
      subscores: [{ name: "one" }],
    });
  });

  test("a live sandbox moves on when it is graded, and a fork starts from its step", async () => {
    const task = await stepped({}, { multi_step_reward_strategy: "final" });
    await using sandbox = await proctor.startSandbox({ task });
    await sandbox.exec("echo 1 > value");
    expect(await proctor.gradeSandbox(sandbox)).toMatchObject({ score: 1, metadata: { nextStep: "two" } });
    await using fork = (await proctor.forkSandbox(sandbox))[0];
    expect(proctor.findSandbox(fork.id).prompt).toBe("0.25");
    await fork.exec("test -e earlier && echo 0.125 > value");
    expect(await proctor.gradeSandbox(fork)).toMatchObject({ score: 0.125 });
  });
});
