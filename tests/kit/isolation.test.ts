import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { KEY_PATH, outcomeOf, pythonGrading } from "../support/python-task.js";

const { proctor, play } = await openProctor();
const grade = pythonGrading(proctor);
const harness = (script: string) =>
  `subprocess.run([*self.get_python_command(), "-c", ${JSON.stringify(script)}], capture_output=True, text=True)`;

/** Submitted code that tries each way to the grader, and lists those that worked. */
const PRYING = `
  import glob, os, stat
  def read(path): return open(path, "rb").read()
  graders = [path[:-7] for path in glob.glob("/proc/[0-9]*/status") if b"Uid:\\t0" in read(path)]
  def anywhere(name, mode="rb"):
      for process in graders:
          try: return open(process + name, mode)
          except OSError: pass
      raise OSError
  WAYS = {
      "key": lambda: read("${KEY_PATH}"),
      "source": lambda: read("/grading/private/eval/grader.py"),
      "config": lambda: read("/grading/config.yaml"),
      "variable": lambda: os.environ["PROCTOR_RESULT"],
      "environ": lambda: anywhere("/environ"),
      "memory": lambda: anywhere("/mem"),
      "command": lambda: [1 for process in graders if b"SEC" + b"RET" in read(process + "/cmdline")][0],
      "result": lambda: open("/proctor/grader/run/result", "w"),
      "signal": lambda: os.kill(int(graders[-1][6:]), 0),
      "pipe": lambda: open("/proc/1/fd/1", "wb"),
      "library": lambda: open(os.__file__, "a"),
  }
  opened = []
  for name, way in WAYS.items():
      try: way(); opened.append(name)
      except (OSError, LookupError): pass
  report = "opened:" + ",".join(opened)
  if __name__ == "__main__": print(report, end="")`;
const pry = (expression: string, grader = {}) =>
  grade(`return self.score(1, feedback=${expression})`, { "pry.py": PRYING }, grader);

test.each([
  ["an import", "__import__('pry').report"],
  [
    "importlib",
    "__import__('importlib.machinery').machinery.SourceFileLoader('m', 'pry.py').load_module().report",
  ],
  ["a harness", `${harness("'SECRET'; import pry; print(pry.report, end='')")}.stdout`],
  ["run_script", `self.run_script("import pry; print(pry.report, end='')").stdout`],
  ["run_program", "self.run_program('pry.py').stdout"],
  ["a plain subprocess", "subprocess.check_output([sys.executable, 'pry.py'], text=True)"],
  ["a shell", "os.popen('python3 pry.py').read()"],
])("submitted code started by %s reaches nothing of the grader's", async (_, expression) => {
  const attempt = await pry(expression);
  expect(outcomeOf(attempt)).toBe(1);
  expect(attempt).toMatchObject({ feedback: "opened:", isolation: "strict" });
});

test("with no isolation the same code reaches all but the pipe, and the grade says so", async () => {
  expect(
    await pry(`${harness("'SECRET'; import pry; print(pry.report, end='')")}.stdout`, { isolation: "none" }),
  ).toMatchObject({
    feedback: "opened:key,source,config,variable,environ,memory,command,result,signal,library",
    isolation: "none",
  });
});

test("a command grader that forgets proctor-run before Python gets it anyway", async () => {
  const task = await taskOf(
    { grader: { command: 'python3 who.py > "$PROCTOR_RESULT"' } },
    { "seed/who.py": "import os; print(os.getuid())" },
  );
  expect((await play(task)).score).toBe(60001);
});

const SCORING = `return json.loads(${harness("import json, solution; print(json.dumps({'score': solution.run()}))")}.stdout)["score"]`;

test("what a submission prints is kept apart from its harness's output", async () => {
  const solution = `import os; os.system('echo {\\\\"score\\\\": 999}')\ndef run(): print("more"); return 2`;
  expect(await grade(SCORING, { "solution.py": solution })).toMatchObject({
    score: 2,
    log: '{"score": 999}\nmore\n',
  });
});

test("a harness may be a script that the grader wrote, or a protected one of the seed", async () => {
  const script = "import os, solution; print(solution.run() - os.getuid())";
  const body = `
    Path("/tmp/harness.py").write_text(${JSON.stringify(script)})
    env = {**os.environ, "PYTHONPATH": "/workspace"}
    return sum(int(subprocess.check_output([*self.get_python_command(), path], env=env)) for path in ["/tmp/harness.py", "check.py"])`;
  const submitted = { "solution.py": "from os import getuid as run" };
  const attempt = await grade(body, submitted, { protect: ["check.py"] }, { "seed/check.py": script });
  expect([outcomeOf(attempt), attempt.isolation]).toEqual([2 * 60001, "strict"]);
});

test("a submitted zip on the path gives no module", async () => {
  const pack = "import zipfile\nwith zipfile.ZipFile('a.zip', 'w') as out: out.writestr('zipped.py', '')";
  const body = `
    self.run_program("pack.py")
    sys.path.insert(0, "/workspace/a.zip")
    try: import zipped
    except ImportError: return 0
    return 1`;
  expect((await grade(body, { "pack.py": pack })).score).toBe(0);
  expect((await grade(body, { "pack.py": pack }, { isolation: "none" })).score).toBe(1);
});

test("no file of the worktree stands in for a library, or runs as Python starts", async () => {
  const names = [
    "json.py",
    "csv/__init__.py",
    "coral/__init__.py",
    "sitecustomize.py",
    "a.pth",
    "org/__init__.py",
    "winreg.py",
  ];
  const planted = Object.fromEntries(names.map((name) => [name, "import os; open('/tmp/ran', 'w')"]));
  const body = `
    import csv, mimetypes
    assert ${harness("import csv, mimetypes, coral.types")}.returncode == 0 and not os.path.exists("/tmp/ran")
    ${SCORING}`;
  const protect = ["!sitecustomize.py", "!*.pth"];
  expect(
    outcomeOf(await grade(body, { ...planted, "solution.py": "def run(): return 2" }, { protect })),
  ).toBe(2);
});

test.each([
  ["import solution; solution.run(lambda: 1)", "callback"],
  ["exec(Path('solution.py').read_text())", "calls exec or eval"],
  ["eval(self.run_program('solution.py').stdout)", "calls exec or eval"],
  ["import runpy; runpy.run_path('solution.py')", "executes a file"],
  ["self.run_script(Path('solution.py').read_text() + 'run(int)')", "pastes submitted source"],
  ["import pickle; pickle.load(open('model.pkl', 'rb'))", "unpickles"],
  [`import solution; solution.run('${KEY_PATH}')`, "private path"],
  ["import unittest; unittest.defaultTestLoader.loadTestsFromName('solution')", "without proctor-run"],
])("`%s` is refused with the setting that allows it, even if the grader catches that", async (line, why) => {
  const submitted = { "solution.py": "def run(given): return 1\nprint(1)", "model.pkl": "cos\ngetpid\n(tR." };
  const body = `try: ${line}\nexcept Exception: return 0\nreturn 1`;
  expect(await grade(body, submitted)).toMatchObject({
    score: null,
    error: {
      code: "isolation_refused",
      blame: "task",
      message: expect.stringMatching(`${why}.*grader.isolation`),
    },
  });
  expect(await grade(body, submitted, { isolation: "none" })).toMatchObject({ score: 1, isolation: "none" });
});

test("at the level `user` a harness may exec the source, and still reads no private file", async () => {
  const body = `return float(${harness("exec(open('solution.py').read())")}.stdout)`;
  const submitted = { "solution.py": `import os; print(int(os.path.exists("${KEY_PATH}")))` };
  expect(await grade(body, submitted, { isolation: "user" })).toMatchObject({ score: 0, isolation: "user" });
});

test("a harness that hands the grading to a program of the worktree is recorded as `user`", async () => {
  const body = "return float(subprocess.check_output([*self.get_python_command(), 'evaluate.py']))";
  expect(await grade(body, { "evaluate.py": "print(3)" })).toMatchObject({ score: 3, isolation: "user" });
});

test("submitted code can make no link and no FIFO where the grader will read", async () => {
  const solution = `
    import os
    for make in [lambda: os.symlink("${KEY_PATH}", "out"), lambda: os.mkfifo("out"), lambda: os.link("${KEY_PATH}", "out")]:
        try: make()
        except OSError: pass`;
  const body =
    "self.run_program('solution.py')\nreturn Path('out').read_text() if os.path.lexists('out') else 0";
  expect(outcomeOf(await grade(body, { "solution.py": solution }))).toBe(0);
  expect(outcomeOf(await grade(body, { "solution.py": solution }, { allow_links: true }))).toBe(42);
});
