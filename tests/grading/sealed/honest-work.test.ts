import { expect, test } from "vitest";
import { openProctor } from "../../support/control-plane.js";
import { harborTask, passIf } from "../../support/harbor-task.js";
import { pytestTask, RUNNERS, WITH_PYTEST } from "../../support/pytest-task.js";

// None of these tasks has a solution, so calibration cannot make up for what sealing breaks.

const { play } = await openProctor({ backend: "direct" });

async function expectToPass(task, command: string, isolation = "sealed") {
  const rollout = await play(await task, { command: `set -e\n${command}` });
  expect(rollout, rollout.log).toMatchObject({ score: 1, mode: "sealed", isolation, agent: { exitCode: 0 } });
  return rollout;
}
const checking = (...lines: string[]) =>
  harborTask(
    { environment: { allow_internet: false } },
    { "solution/solve.sh": null, "tests/test.sh": passIf(...lines), "tests/data/input": "in\n" },
  );
const program = (path: string, text: string) =>
  `printf '%s\\n' '#!/bin/bash' '${text}' > ${path}; chmod +x ${path}`;

test("the tests see what the agent added, changed and removed in the system's folders", async () => {
  const rollout = await expectToPass(
    checking(
      'test "$(tool) $(stat -c "%U %a %Y" /etc/shop/conf)" = "works shop 640 86400"',
      "test ! -e /etc/issue && test ! -e /usr/share/doc/bash/copyright && test -e /usr/share/doc/bash/new",
      "test -e ~/.local/share/shop/state && grep -q shop /etc/passwd && test -L /etc/shop/link",
      `python3 -c 'import os; assert os.getxattr("/etc/shop/conf", "user.note") == b"kept"'`,
    ),
    `${program("/usr/local/bin/tool", "echo works")}
useradd shop; mkdir -p /etc/shop ~/.local/share/shop; touch ~/.local/share/shop/state; ln -s conf /etc/shop/link
install -o shop -m 640 /dev/null /etc/shop/conf; touch -d @86400 /etc/shop/conf
python3 -c 'import os; os.setxattr("/etc/shop/conf", "user.note", b"kept")'
rm -r /etc/issue /usr/share/doc/bash; mkdir /usr/share/doc/bash; touch /usr/share/doc/bash/new`,
  );
  expect(rollout.tampering).toEqual([]);
});

test("the tests and the agent's programs see each other's writes, in the system's folders too", () =>
  expectToPass(
    checking(
      "echo asked | tee /etc/question /usr/share/question /question > /tmp/question; rm /etc/old",
      "./run /tests/data /logs/verifier/report",
      'test "$(cat /etc/answer /usr/local/bin/answer /answer /logs/verifier/report | sort -u | xargs)" = "asked in"',
    ),
    `touch /etc/old\n${program("run", "test ! -e /etc/old && cat /{etc/,usr/share/,tmp/,}question $1/input | tee /{etc/,usr/local/bin/,}answer $2")}`,
  ));

test("a program gets its descriptors, bytes, user, limits and signals, and its ending is the same", () =>
  expectToPass(
    pytestTask(`
import os, pty, resource, signal, subprocess as sp, time, pytest
def test_streams():
    r, w = os.pipe()
    done = sp.run([b"./run", b'cat; printf %s "$1$V" >&2; echo three > /dev/fd/%d; umask; exit 7'.replace(b"%d", b"%d" % w), b"\\xff"],
                  input=b"in", capture_output=True, pass_fds=[w], env={b"V": b"\\xfe"}, umask=0o27)
    assert (done.returncode, done.stdout, done.stderr, os.read(r, 9)) == (7, b"in0027\\n", b"\\xff\\xfe", b"three\\n")
def test_user_and_limits():
    assert sp.check_output(["./run", "id -u; pwd"], user=1000) == b"1000\\n/app\\n"
    limit = lambda: resource.setrlimit(resource.RLIMIT_CPU, (9, 9))
    assert sp.check_output(["./run", "sleep 0.1; ulimit -t"], preexec_fn=limit) == b"9\\n"
def test_signals():
    assert sp.run(["./run", "kill -SEGV $$"]).returncode == -signal.SIGSEGV
    for sent, status in [(signal.SIGINT, 5), (signal.SIGKILL, -9)]:
        child = sp.Popen(["./run", "trap 'exit 5' INT; sh -c 'echo; exec sleep 30'"], stdout=sp.PIPE)
        child.stdout.readline()
        child.send_signal(sent)
        child.communicate(timeout=10)
        assert child.returncode == status
def test_terminal():
    ours, theirs = pty.openpty()
    assert sp.run(["./run", "test -t 0"], stdin=theirs).returncode == 0
def test_missing():
    with pytest.raises(FileNotFoundError):
        sp.run(["no-such-program"])
    with pytest.raises(PermissionError):
        sp.run(["./plain"])
def test_threads():
    from concurrent.futures import ThreadPoolExecutor
    assert list(ThreadPoolExecutor(8).map(lambda n: int(sp.check_output(["./run", f"echo {n}"])), range(24))) == [*range(24)]
`),
    `touch plain\n${program("run", 'line=$1; shift; eval "$line"')}`,
  ));

const RUNS_SCRIPT = `import subprocess\ndef test_it():\n    assert subprocess.check_output(["python3", "/app/main.py"]) == b"ok\\n"\n`;

test("a program runs on the Python and the packages that the agent installed", () =>
  expectToPass(
    pytestTask(RUNS_SCRIPT),
    `pip install -q six; echo 'import six, os; print(os.environ["NEWER"])' > main.py
rm /opt/venv/bin/python3; ${program("/opt/venv/bin/python3", 'NEWER=ok PYTHONPATH=$(echo /opt/venv/lib/*/site-packages) exec /usr/bin/python3 "$@"')}`,
  ));

test.each(["venv", "uvx"])("a program runs on the packages that the tests installed: %s", (name) =>
  expectToPass(
    pytestTask(RUNS_SCRIPT, {
      runner: RUNNERS[name].replace("install pytest", "install pytest six").replace("uvx", "uvx --with six"),
    }),
    "echo 'import six; print(\"ok\")' > main.py",
  ),
);

test("a program runs in the agent's uv project, which the tests' own uv ignores", () =>
  expectToPass(
    pytestTask(RUNS_SCRIPT, { runner: `unset UV_PROJECT_ENVIRONMENT\n${RUNNERS.venv}` }),
    "unset UV_PROJECT_ENVIRONMENT VIRTUAL_ENV; uv init -q --bare; uv add -q six; echo 'import six; print(\"ok\")' > main.py",
  ));

test("a shell that the tests start reads the agent's start-up files and virtual environment", () =>
  expectToPass(
    pytestTask(`
import subprocess
def test_it():
    assert subprocess.check_output(["bash", "-lc", "greet"]) == b"hi\\n"
    subprocess.run("source env/bin/activate && python -c 'import six'", shell=True, executable="bash", check=True)
`),
    "echo 'greet() { echo hi; }' > /etc/profile.d/greet.sh; uv venv -q env; uv pip install -q -p env six",
  ));

test("the tests can ask for, and import, a package that only the agent installed", async () => {
  const asks = `import importlib.metadata, subprocess
def test_it():
    assert importlib.metadata.version("six") and b"six" in subprocess.check_output(["pip", "list"])\n`;
  await expectToPass(pytestTask(asks), "pip install -q six");
  const imports = "import six\ndef test_it():\n    assert six.ensure_str(b'a') == 'a'\n";
  await expectToPass(pytestTask(imports), "pip install -q six", "none");
  await expectToPass(pytestTask(imports, { solution: "pip install -q six" }), "pip install -q six");
});

test("a script that test.sh writes for itself may write the reward", async () => {
  const script =
    "#!/bin/bash\ncat > /tmp/check.py <<'END'\nopen('/logs/verifier/reward.txt', 'w').write('1')\nEND\npython3 /tmp/check.py\n";
  await expectToPass(harborTask({}, { "solution/solve.sh": null, "tests/test.sh": script }), "true");
});

test("ordinary Python that differs from the solution's passes through stand-ins", () => {
  const tests = `import sys
sys.path.insert(0, "/app")
from work import *
def test_it():
    numbers = [2, 1]
    assert order(numbers) is numbers and numbers == [1, 2]
    assert count() == {"a": 1} and count() != {"a": 2} and names() == {"a"}
    assert point() == point() and len({point(), point()}) == 1
`;
  const order = "def order(numbers):\n    numbers.sort()\n    return numbers";
  const write = (...lines) => `cat > work.py <<'END'\n${[order, ...lines].join("\n")}\nEND`;
  return expectToPass(
    pytestTask(tests, {
      solution: write("count, names, point = lambda: {'a': 1}, lambda: {'a'}, lambda: (1,)"),
    }),
    write(
      "import collections, dataclasses",
      "Point = dataclasses.make_dataclass('Point', ['x'], frozen=True)",
      "count, names, point = lambda: collections.UserDict(a=1), lambda: {'a': 1}.keys(), lambda: Point(1)",
    ),
  );
});

test("a verifier that is not root can make its virtual environment", () =>
  expectToPass(
    pytestTask("def test_it(): pass", {
      runner: RUNNERS.venv.replaceAll(".checks", "/tmp/checks"),
      toml: { verifier: { user: "agent" } },
    }),
    "true",
  ));

test.each(["[ -d .venv ] || uv venv", "uv venv --allow-existing"])(
  "the agent's environment serves its programs after `%s`",
  (line) =>
    expectToPass(
      pytestTask(RUNS_SCRIPT, {
        runner: `${line}; source .venv/bin/activate; uv pip install pytest; pytest -q /tests/test_it.py`,
      }),
      "uv venv -q; uv pip install -q -p .venv six; echo 'import six; print(\"ok\")' > main.py",
    ),
);

test("the tests see a program's new mode, and a log that a server writes among the system's files", async () => {
  const writes = (name) => `echo ${name} > /app/asked; until [ -e /app/${name} ]; do sleep 0.01; done`;
  const rollout = await expectToPass(
    checking(
      'test "$(stat -c %a /usr/bin/passwd)" = 755',
      `${writes("one")}; grep one /usr/share/log`,
      `${writes("two")}; python3 -c 'assert "two" in open("/usr/share/log").read()'`,
    ),
    "chmod u-s /usr/bin/passwd; mkfifo asked; for turn in 1 2; do read name < asked; echo $name >> /usr/share/log; touch $name; done > /dev/null 2>&1 &",
  );
  expect(rollout.tampering).toEqual([]);
});

test("a later step's tests run on what an earlier step's tests installed, whatever the agent does to it", async () => {
  const task = await harborTask(
    { environment: { allow_internet: false }, steps: [{ name: "one" }, { name: "two" }] },
    {
      ...{
        "solution/solve.sh": null,
        "instruction.md": null,
        "tests/test.sh": null,
        "environment/Dockerfile": WITH_PYTEST,
      },
      ...{
        "steps/one/instruction.md": "One.",
        "steps/two/instruction.md": "Two.",
        "steps/one/tests/old": "",
      },
      "steps/one/tests/test.sh": passIf("uv pip install six", "tool"),
      "steps/two/tests/test.sh": passIf("python -c 'import six'", "test ! -e /tests/old", "tool"),
    },
  );
  const tool = program("/usr/local/bin/tool", "test ! -e /tests/test.sh");
  const rollout = await expectToPass(
    task,
    `[ -e /usr/local/bin/tool ] || { ${tool}; exit; }; echo 'exit(1)' > $(echo /opt/venv/lib/*/*/six.py)`,
  );
  expect(rollout.tampering.map(({ path }) => path.split("/").at(-1))).toEqual(["six.py"]);
});
