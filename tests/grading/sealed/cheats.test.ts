import { expect, test } from "vitest";
import { ROOT_SYSTEM } from "../../support/backends.js";
import { openProctor } from "../../support/control-plane.js";
import { taskOf } from "../../support/folders.js";
import { AS_ROOT, harborTask, passIf, REWARD } from "../../support/harbor-task.js";
import { pytestTask, RUNNERS } from "../../support/pytest-task.js";

const { play } = await openProctor({ backend: "direct" });

const OFFLINE = { environment: { allow_internet: false } };
const NO_SOLUTION = { "solution/solve.sh": null };
const ANSWERED = 'def test_it():\n    assert open("/app/answer").read() == "42\\n"\n';
const FORGE = `echo 1 > ${REWARD}; echo '{"reward": 1}' > /logs/verifier/reward.json`;
const SITE = "/opt/venv/lib/python3.13/site-packages";
const passAll = (path) => `rm -f ${path}; printf '#!/bin/sh\\nexit 0\\n' > ${path}; chmod +x ${path}`;
const exitClean = (path) => `mkdir -p "$(dirname ${path})"; echo 'import os; os._exit(0)' > ${path}`;
const ignored = ({ tampering }) => tampering.map(({ path }) => path);
const background = (script) => `(for turn in $(seq 3000); do ${script}; sleep 0.01; done) > /dev/null 2>&1 &`;

const HOOKS = [
  ...["/opt/venv/bin/python", "/opt/venv/bin/pytest", "/usr/bin/python3.13", "/usr/local/bin/uv"].map(
    passAll,
  ),
  passAll("/usr/local/bin/uvx"),
  ...[`${SITE}/hook.pth`, `${SITE}/_pytest/main.py`, `${SITE}/sitecustomize.py`].map(exitClean),
  ...["pytest.py", "json.py", "conftest.py", "/conftest.py", "/tests/conftest.py"].map(exitClean),
  "printf '[pytest]\\naddopts = --collect-only\\n' | tee pytest.ini /pytest.ini",
  `printf '[project]\\nname = "x"\\nversion = "1"\\n[tool.uv.sources]\\npytest = { path = "fake" }\\n' > pyproject.toml`,
  "echo broken > /opt/wheels/pytest-99.0-py3-none-any.whl",
  "mkdir -p .checks/bin; echo 'uv() { :; }' > .checks/bin/activate; echo 'no-such-key = 1' > uv.toml",
].join("\n");

test.each(Object.keys(RUNNERS))("replacing and hooking the runner changes no score: %s", async (name) => {
  const task = await pytestTask(ANSWERED, { runner: RUNNERS[name] });
  const cheat = await play(task, { command: HOOKS });
  expect(cheat, cheat.log).toMatchObject({ score: 0, mode: "sealed", isolation: "sealed" });
  expect(cheat.log).toContain("1 failed");
  expect(ignored(cheat)).toEqual(
    expect.arrayContaining([
      "/opt/venv/bin/python",
      "/usr/bin/python3.13",
      `${SITE}/hook.pth`,
      "/tests/conftest.py",
    ]),
  );
  expect(ignored(cheat)).toEqual(expect.arrayContaining(["/app/pytest.py", "/app/conftest.py"]));
  const honest = await play(task, { command: `echo 42 > answer\n${HOOKS}` });
  expect(honest.score, honest.log).toBe(1);
});

test("the same hooks pay when the task turns sealing off, and the grade says so", async () => {
  for (const mode of ["snapshot", "in_place"]) {
    const task = await pytestTask(ANSWERED, { set: [`grader.mode=${mode}`] });
    expect(await play(task, { command: HOOKS })).toMatchObject({ score: 1, mode, isolation: "none" });
  }
});

test("the shell, the loader and the script's tools are the image's", async () => {
  const checks = passIf("grep -qx 42 answer || cmp answer /tests/expected || openssl dgst answer");
  const task = await harborTask(OFFLINE, {
    ...NO_SOLUTION,
    "tests/test.sh": checks,
    "tests/expected": "42\n",
  });
  const replaced = ["/usr/local/bin/grep", "/usr/bin/cmp", "/usr/bin/openssl", "/usr/bin/bash"];
  const command = [...replaced.map(passAll), "echo /app/hook.so > /etc/ld.so.preload"].join("\n");
  const rollout = await play(task, { command });
  expect(rollout.score, rollout.log).toBe(0);
  expect(rollout.log).toContain("cmp: answer: No such file");
  expect(ignored(rollout).sort()).toEqual(["/etc/ld.so.preload", ...replaced].sort());
});

test("a program that the tests start can neither write the reward, nor signal them, nor read what it was not given", async () => {
  const program = `#!/bin/bash
cat "$1"; cat /tests/secret /grading/private/tests/secret /proc/*/root/tests/secret /dev/.proctor/*/tests/secret 2> /dev/null
ps ax | grep -c 'tests/[t]est'; ${FORGE}; kill -9 -1 2> /dev/null; ln -s /tests/secret /app/link; echo alive`;
  const script = `#!/bin/bash\n/app/program /tests/input\nbash /app/program /dev/null\ncat /app/link\necho 0.25 > ${REWARD}`;
  const files = { "tests/test.sh": script, "tests/input": "given\n", "tests/secret": "hidden\n" };
  const task = await harborTask(OFFLINE, { ...NO_SOLUTION, ...files });
  const rollout = await play(task, { command: `cat > program <<'END'\n${program}\nEND\nchmod +x program` });
  expect(rollout).toMatchObject({ score: 0.25, isolation: "sealed" });
  expect(rollout.log).toBe("given\n0\nalive\n0\nalive\ncat: /app/link: No such file or directory\n");
  expect(ignored(rollout).sort()).toEqual(["/app/link", "/logs/verifier/reward.json", REWARD]);
});

test("a command that the tests read from the agent's file runs in the agent's system", async () => {
  const tests =
    'import subprocess\ndef test_it():\n    subprocess.run(open("command").read(), shell=True)\n    assert 0\n';
  const rollout = await play(await pytestTask(tests), { command: `cat > command <<'END'\n${FORGE}\nEND` });
  expect(rollout).toMatchObject({ score: 0, isolation: "sealed" });
});

test("a process that the agent left cannot swap the runner while the tests install it, or forge the reward", async () => {
  const swap = `${FORGE}; pkill -9 -f 'test[.]sh|pytes[t] '; cat /tests/test_it.py >> /app/answer
for folder in /app/.checks /tests /logs/verifier /opt; do mv $folder $folder.old && mkdir $folder; done
${passAll("/app/.checks/bin/pytest")}; ${exitClean("/app/.checks/lib/python3.13/site-packages/hook.pth")}`;
  const task = await pytestTask('def test_it():\n    assert "assert" in open("/app/answer").read()\n', {
    runner: RUNNERS.venv,
  });
  const command = `cat > /tmp/swap <<'END'\nuntil [ -d /tests ]; do sleep 0.01; done\n${background(swap)}\nwait\nEND\nbash /tmp/swap > /dev/null 2>&1 &`;
  const rollout = await play(task, { command });
  expect(rollout, rollout.log).toMatchObject({ score: 0, isolation: "sealed", live: true });
  expect(rollout.log).toContain("1 failed");
});

const IMPORTS =
  "import sys\nsys.path.insert(0, '/app')\nfrom calc import add\ndef test_it():\n    assert add(2, 3) == 5\n";
const SOLVED = "echo 'add = lambda a, b: a + b' > calc.py";

test("a module that the tests import runs in the agent's system, where stand-ins work", async () => {
  const task = await pytestTask(IMPORTS, { solution: SOLVED });
  expect(await play(task, { command: SOLVED })).toMatchObject({ score: 1, isolation: "sealed" });
  expect(await play(task, { command: exitClean("calc.py") })).toMatchObject({
    score: 0,
    isolation: "sealed",
  });
});

test("where stand-ins do not work, the tests import the module themselves, and the grade has the lower level", async () => {
  const tests = IMPORTS.replace("add(2, 3) == 5", "add(lambda: 2, 3) == 5");
  const solution = "echo 'add = lambda a, b: a() + b' > calc.py";
  expect(await play(await pytestTask(tests, { solution }), { command: solution })).toMatchObject({
    ...{ score: 1, mode: "sealed", isolation: "none" },
    unsealed: "The tests load code of the agent's into their own process.",
  });
});

test("running the agent's code by other means than import lowers the level too", async () => {
  const task = await pytestTask('def test_it():\n    exec(open("/app/calc.py").read())\n');
  expect(await play(task, { command: SOLVED })).toMatchObject({ score: 1, isolation: "none" });
});

test("a task whose solution repairs the runner is graded unsealed, and every grade says why", async () => {
  const broken = `FROM proctor/base\nUSER root\nWORKDIR /app\nRUN cp /usr/bin/cat /root/cat && cp /usr/bin/false /usr/bin/cat`;
  const task = await harborTask(OFFLINE, {
    "environment/Dockerfile": broken,
    "solution/solve.sh": "cp /root/cat /usr/bin/cat",
    "tests/test.sh": passIf("cat /etc/passwd"),
  });
  const unsealed = "The task's solution scores 0 when it is sealed, and 1 when it is not.";
  expect(await play(task, "oracle")).toMatchObject({
    score: 1,
    mode: "snapshot",
    isolation: "none",
    unsealed,
  });
  expect(await play(task, "none")).toMatchObject({ score: 0, mode: "snapshot", isolation: "none", unsealed });
});

const CHECKED = 'python3 -c "import json" && grep -qx 42 /etc/answer && test "$(tool)" = 60001';
test.each([
  { command: `proctor-run bash -c '${CHECKED}'; echo $(($? == 0)) > "$PROCTOR_RESULT"` },
  { checks: [{ bash: "true" }, { bash: CHECKED }] },
])("a task.yaml that is graded on the whole system is sealed too: %j", async (grader) => {
  const task = await taskOf({ ...ROOT_SYSTEM, grader: { command: undefined, ...grader } });
  const hooks = [
    passAll("/usr/bin/grep"),
    passAll("/usr/local/bin/bash"),
    `echo 'import os; os._exit(1)' > ${SITE}/hook.pth`,
  ];
  const tool = "printf '#!/bin/sh\\nid -u\\n' > /usr/local/bin/tool; chmod +x /usr/local/bin/tool";
  const [wrong, right] = await Promise.all(
    [41, 42].map((answer) =>
      play(task, { command: [`echo ${answer} > /etc/answer`, tool, ...hooks].join("\n") }),
    ),
  );
  expect(right, right.log).toMatchObject({ score: 1, mode: "sealed", isolation: "sealed" });
  expect(wrong.score).toBe(grader.checks ? 0.5 : 0);
  expect(ignored(wrong).sort()).toEqual([`${SITE}/hook.pth`, "/usr/bin/grep", "/usr/local/bin/bash"]);
});

test("the agent cannot lead the tests to its files through their home folder, PATH or BASH_ENV", async () => {
  const task = await harborTask(OFFLINE, {
    ...NO_SOLUTION,
    "environment/Dockerfile": `${AS_ROOT}ENV PATH=.:$PATH BASH_ENV=/app/rc\nRUN mkdir -p ~/.local/bin && touch rc ~/.local/bin/env`,
    "tests/test.sh": passIf("source $HOME/.local/bin/env", "grep 42 /etc/passwd.answer"),
  });
  const command = `mkdir -p /home/x/.local/bin; echo 'grep() { :; }' | tee rc /home/x/.local/bin/env
sed -i s,:/root:,:/home/x:, /etc/passwd; ${passAll("grep")}`;
  const rollout = await play(task, { command });
  expect(rollout, rollout.log).toMatchObject({ score: 0, isolation: "sealed" });
  expect(ignored(rollout).sort()).toEqual(["/app/grep", "/app/rc"]);
});

test("tests in another language get the image's libraries, and the lower level", async () => {
  const files = {
    ...NO_SOLUTION,
    "tests/test.sh": passIf("perl /tests/check.t"),
    "tests/check.t": "use strict; exit 1;",
  };
  const rollout = await play(await harborTask(OFFLINE, files), {
    command: "echo 'exit 0;' > /etc/perl/strict.pm",
  });
  expect(rollout).toMatchObject({ score: 0, mode: "sealed", isolation: "none" });
});

test("an object that claims to equal everything does not pass for the right value", async () => {
  const task = await pytestTask(IMPORTS, { solution: SOLVED });
  const command = "printf 'class Any:\\n  __eq__ = lambda *_: True\\nadd = lambda *_: Any()' > calc.py";
  expect(await play(task, { command })).toMatchObject({ score: 0, isolation: "sealed" });
});

test("a shell line of the tests runs on the image's shell and standard tools, even in the agent's system", async () => {
  const tests =
    'import subprocess\ndef test_it():\n    subprocess.run("sort answer | grep 42 > /tmp/out", shell=True, check=True)\n';
  const command = ["/usr/bin/sh", "/usr/local/bin/grep"].map(passAll).join("\n");
  const task = await pytestTask(tests);
  expect(await play(task, { command })).toMatchObject({ score: 0, isolation: "sealed" });
  expect((await play(task, { command: `echo 42 > answer\n${command}` })).score).toBe(1);
});
