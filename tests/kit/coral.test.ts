import { basename } from "node:path";
import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { logOf } from "../../src/rollout/attempt-text.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf, unique } from "../support/folders.js";
import { dedent, graderSource, outcomeOf, pythonGrading } from "../support/python-task.js";

const { proctor, play, printedBy } = await openProctor();
const grade = pythonGrading(proctor);

test("a TaskGrader has its arguments, its task, and its private files at both paths", async () => {
  const body = `
    assert (self.args, self.timeout, self.config.direction) == ({"n": [1]}, None, "minimize")
    assert (self.tasks[0].id, self.tasks[0].metadata["agent_id"]) == ("sample", "agent-1")
    assert (self.budget_class, self.tune, type(self.private_dir)) == ("real", False, str)
    assert self.read_eval("key") == self.read_eval_path("key").read_text() == "42"
    assert isinstance(raised(self.read_eval, "absent"), FileNotFoundError)
    assert [Path(self.private_dir, path).read_text() for path in ("answers/a.txt", "a.txt")] == ["A", "A"]
    assert "sample" in Path(self.private_dir, "../config.yaml").read_text()
    return self.bundle(0.5, "Half.", feedback="Go on.", metadata={"nan": float("nan"), "path": Path("a")})`;
  const grader = { args: { n: [1] }, timeout: 0, direction: "minimize", private: ["answers/a.txt"] };
  const attempt = await grade(body, {}, grader, { "answers/a.txt": "A" });
  expect(outcomeOf(attempt)).toBe(0.5);
  expect(attempt).toMatchObject({ feedback: "Go on.\neval: Half.", metadata: { nan: null, path: "a" } });
});

test("run_program and the run_script family behave as documented", async () => {
  const body = `
    ran = self.run_program("echo.py", "a b", timeout=60)
    assert (ran.returncode, ran.stdout, ran.stderr) == (3, "a b /workspace\\n", ""), ran
    assert isinstance(raised(self.run_program, "absent.py"), FileNotFoundError)
    assert isinstance(raised(lambda: self.run_program("slow.py", timeout=0.2)), subprocess.TimeoutExpired)
    assert self.run_script("print(1)").stdout == "1\\n"
    assert self.run_script_json("print('noise'); print('{\\"a\\": 1}'); print('{oops')") == {"a": 1}
    for script, words in [("exit('bad')", "bad"), ("pass", "nothing"), ("print('x')", "no JSON")]:
        assert words in str(raised(self.run_script_json, script))
    return "1"`;
  const submitted = {
    "echo.py": "import os, sys; print(sys.argv[1], os.getcwd()); sys.exit(3)",
    "slow.py": "import time; time.sleep(400)",
  };
  expect(outcomeOf(await grade(body, submitted))).toBe(1);
});

test("the types survive a trip through dicts, and aggregate by weight", async () => {
  const body = `
    from coral.types import Score, ScoreBundle, Task
    bundle = ScoreBundle({name: Score(value, name) for name, value in [("a", 1), ("b", 0), ("c", None)]})
    assert ScoreBundle.from_dict(bundle.to_dict()) == bundle and "feedback" not in bundle.to_dict()
    assert Task.from_dict(self.tasks[0].to_dict()) == self.tasks[0]
    assert (bundle.get("d"), bundle.get_score_value("c", 7), ScoreBundle({}).compute_aggregated()) == (None, 7, 0)
    bundle.aggregated = bundle.compute_aggregated({"a": 3})
    return bundle`;
  expect(await grade(body)).toMatchObject({
    score: 0.75,
    subscores: [{ value: 1 }, { value: 0 }, { name: "c", value: null }],
  });
});

test.each([
  ["return self.fail('No good.')", "rejected", "agent"],
  ["return None", "grader_crashed", "grader"],
  ["return float('nan')", "bad_result", "grader"],
  [
    "from coral.types import Score, ScoreBundle; return ScoreBundle({'a': Score(1, 'a')})",
    "grader_crashed",
    "grader",
  ],
  ["import coral.hub.attempts", "missing_package", "task"],
])("`%s` is no score", async (body, code, blame) => {
  expect(await grade(body)).toMatchObject({ score: null, status: "crashed", error: { code, blame } });
});

test("a grader that overruns is ended, and the attempt is a timeout", async () => {
  expect(await grade("import time; time.sleep(400)", {}, { timeout: 1 })).toMatchObject({
    score: null,
    status: "timeout",
  });
});

test("a missing package is the task's fault and shows the cure, even where the grader makes it a 0", async () => {
  const { score, error } = await grade(
    "try: import sklearn\nexcept ImportError as error: return self.score(0, str(error))",
  );
  expect(score).toBeNull();
  expect(error.message).toContain(`--set 'workspace.setup=["uv pip install scikit-learn"]'`);
});

test("a package that only the submission misses is the agent's affair", async () => {
  const body = "return self.score(0, str(raised(__import__, 'solution')))";
  expect(await grade(body, { "solution.py": "import sklearn" })).toMatchObject({ score: 0 });
});

test("eval logs are kept with the attempt", async () => {
  const body = `
    (self.eval_logs_dir / "run.txt").write_text("kept")
    return self.score(1, str(self.eval_logs_worktree_path(self.eval_logs_dir / "run.txt")))`;
  const attempt = await grade(body);
  expect(attempt.feedback).toBe("eval: eval_logs/workspace/run.txt");
  expect(String(await logOf(proctor.store, attempt, "run.txt"))).toBe("kept");
});

test.each([
  ["the grader's", "assert 'SECRET' == ''"],
  ["a harness's", `return self.fail(self.run_script("len('SECRET') / 0").stderr)`],
])("%s traceback reaches the author, and never the agent", async (_, body) => {
  const task = await taskOf({ grader: {} }, { "eval/grader.py": graderSource(body) });
  const rollout = await play(task, { command: "proctor eval -m try; proctor --json log" });
  expect(rollout.log).toMatch(/Traceback.*(SECRET|ZeroDivisionError)/s);
  expect(await printedBy(rollout)).toContain("crashed");
  expect(await printedBy(rollout)).not.toMatch(/SECRET|Traceback/);
});

test.each([
  [
    "a BaseGrader",
    `from coral.grader.base import BaseGrader
    class Mine(BaseGrader):
        async def grade(self, codebase_path, tasks):
            return self._make_bundle(self._make_score(0.85, explanation="Good"), aggregated=0.85)
    assert Mine("n").grade_sync(".", []).get("n").explanation == "Good"`,
  ],
  [
    "any class of the protocol",
    `from coral.grader.protocol import GraderInterface
    from coral.types import ScoreBundle
    class Mine:
        async def grade(self, codebase_path, tasks, **more):
            return ScoreBundle({}, 0.85)
    assert isinstance(Mine(), GraderInterface)`,
  ],
])("%s can be the entrypoint", async (_, source) => {
  const task = await taskOf({ grader: { entrypoint: "mine:Mine" } }, { "mine.py": dedent(`    ${source}`) });
  expect(task.warnings).toEqual([]);
  expect(outcomeOf(await play(task))).toBe(0.85);
});

const packaged = (body: string, at = "grader") => ({
  [`${at}/pyproject.toml`]:
    '[project]\nname = "my-grader"\nversion = "1"\ndependencies = ["coral>=0.1", "six"]\n',
  [`${at}/src/my_grader/__init__.py`]: graderSource(body),
});

test.each(["uv pip install -e ./grader", "pip install ./grader"])(
  "a grader installed by `%s` is in a venv that neither the agent nor its code can see",
  async (line) => {
    const body = `
      import six, coral
      assert not hasattr(coral, "DNA") and self.run_script("import six, my_grader").returncode == 0
      return self.score(1, self.run_program("look.py").stdout)`;
    const look = "find / -name six.py -not -path '*/pip/*' -o -name 'my_grader*' 2>/dev/null | wc -l";
    const task = await taskOf(
      { environment: { user: "root" }, grader: { entrypoint: "my_grader:Grader", setup: [line] } },
      { ...packaged(body), "seed/look.py": `import os; os.system(${JSON.stringify(look)})` },
    );
    const rollout = await play(task, { command: look });
    expect(outcomeOf(rollout)).toBe(1);
    expect([rollout.feedback, await printedBy(rollout)]).toEqual(["eval: 0\n", "0\n"]);
  },
);

test("a folder outside the task is used only where the user allows it", async () => {
  const outside = folderOf(packaged("return 7", "."));
  const setup = [`uv pip install -e ../${basename(outside)}`];
  const folder = taskFolder({ grader: { entrypoint: "my_grader:Grader", setup } });
  for (const allowPath of [[], [folderOf()]])
    await expect(loadTask(folder, { allowPath })).rejects.toThrow(`--allow-path ${outside}`);
  expect(outcomeOf(await play(await loadTask(folder, { allowPath: [outside] })))).toBe(7);
});

test("repo_path is found from any working folder, and the seed is laid over it", async () => {
  const workspace = { repo_path: `./examples/${unique()}/repo` };
  const { seed } = await taskOf({ workspace }, { "repo/a": "a", "repo/value.txt": "old" });
  expect(seed.map(({ path, size }) => [path, size])).toEqual([
    ["a", 1],
    ["value.txt", 2],
  ]);
});

test("eval/grader.py is deprecated, and grader.type and grader.module say what replaced them", async () => {
  expect((await taskOf({ grader: {} }, { "eval/grader.py": "" })).warnings.join()).toContain("deprecated");
  for (const key of ["type", "module"])
    await expect(taskOf({ grader: { [key]: "x" } })).rejects.toThrow(
      new RegExp(`grader.${key} was removed.*entrypoint`),
    );
});
