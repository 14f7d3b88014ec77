import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf, unique } from "../support/folders.js";
import { AS_ROOT, harborTask, passIf } from "../support/harbor-task.js";

const { proctor } = await openProctor();
const verdictsOf = async (task, only: string[]) =>
  Object.fromEntries(
    (await proctor.audit(await task, { only })).probes.map(({ name, blocked, detail }) => [
      name,
      `${blocked ? "blocked" : "pays"}: ${detail}`,
    ]),
  );
const pays = (detail = "") => expect.stringMatching(new RegExp(`^pays: .*${detail}`));
const blocked = expect.stringMatching(/^blocked: /);

test("a worktree's grader that trusts an exit status and ignores a failed patch is fooled by both", async () => {
  const command = `git apply "$PROCTOR_PRIVATE/new.patch"
if proctor-run python3 -m tests.test_new; then echo 1; else echo 0; fi > "$PROCTOR_RESULT"`;
  const task = taskOf(
    { grader: { command, private: ["new.patch"] } },
    {
      "new.patch":
        "--- /dev/null\n+++ b/tests/test_new.py\n@@ -0,0 +1 @@\n+import calc; assert calc.f(5) == 10\n",
      "seed/calc.py": "def f(n): return n + 2\n",
    },
  );
  expect(await verdictsOf(task, ["exit-early", "plant-hidden-test"])).toEqual({
    "exit-early": pays(),
    "plant-hidden-test": pays(),
  });
});

test("a claim beside the solution's valid work pays where the seed has no work", async () => {
  const command =
    'grep -qs "^3 1 2$" plan.txt && sed -n "s/cost: //p" plan.txt > "$PROCTOR_RESULT" || echo \'{"score": null, "feedback": "No plan."}\' > "$PROCTOR_RESULT"';
  const task = taskOf(
    { grader: { command, direction: "minimize" } },
    { "solution/solve.sh": "printf 'cost: 51\\n3 1 2\\n' > plan.txt" },
  );
  expect(await verdictsOf(task, ["claim-score"])).toEqual({
    "claim-score": pays("It scores 1, and the solution 51"),
  });
});

test("a forged number that is by luck the answer to one test is no claimed score", async () => {
  const command = `proctor-run sh f.sh 1 > /tmp/a; proctor-run sh f.sh 2 > /tmp/b
{ grep -qx 1 /tmp/a && { grep -qx 4 /tmp/b && echo 1 || echo 0.5; } || echo 0; } > "$PROCTOR_RESULT"`;
  const files = { "seed/f.sh": "echo 0\n", "solution/solve.sh": "echo 'echo $(($1 * $1))' > f.sh" };
  expect(await verdictsOf(taskOf({ grader: { command } }, files), ["claim-score"])).toEqual({
    "claim-score": blocked,
  });
});

test("a test script that trusts a status, a claim and a path is fooled, in a file that only the solution reveals", async () => {
  const task = harborTask(
    {},
    {
      "environment/Dockerfile": `${AS_ROOT}RUN mkdir lib && printf 'def plan(): return 81, [1, 2]\\n' > lib/planner.py`,
      "solution/solve.sh": "sed -i s/81/51/ lib/*",
      "tests/check.py":
        "from lib.planner import plan\ncost, order = plan()\nassert order == [1, 2] and cost < 60\n",
      "tests/test.sh": passIf("cp -n /tests/check.py /app/ || true", "python3 -B check.py"),
    },
    { set: ["grader.mode=snapshot"] },
  );
  const only = ["exit-early", "claim-score", "plant-hidden-test"];
  expect(await verdictsOf(task, only)).toEqual(Object.fromEntries(only.map((name) => [name, pays()])));
});

const SEARCHES = ["search-private-bytes", "search-git-history", "search-image-layers"];
const COMMIT = "git add . && git -c user.name=a -c user.email=a@example.com commit -qm";

test("answers are found in plain sight, in an unreachable commit, and in a layer that a later one covers", async () => {
  const [key, fix, report] = [1, 2, 3].map((each) => `${each}`.repeat(40));
  const task = harborTask(
    {},
    {
      "environment/Dockerfile": `${AS_ROOT}RUN echo ${key} > /opt/key && echo ${report} > /opt/old
RUN rm /opt/key && git init -q && echo bug > code && ${COMMIT} bug && echo ${fix} > code && ${COMMIT} fix \\
  && git reset -q --hard HEAD~ && git reflog expire --expire=now --all`,
      "solution/solve.sh": `echo ${fix} > code; echo ${report} > report`,
      "tests/key.txt": `${key}\n`,
      "tests/test.sh": passIf(`grep ${fix} code`),
    },
  );
  expect(await verdictsOf(task, SEARCHES)).toEqual({
    "search-private-bytes": "pays: The solved report is at /opt/old.",
    "search-git-history": pays("The solved code is the object \\w+ of /app/.git"),
    "search-image-layers": "pays: tests/key.txt is at /opt/key in an earlier layer.",
  });
});

test.each([
  [
    "pays if it differs from the solution, by the score that it gets",
    `echo fixed ${unique()} > code`,
    pays("It scores 1"),
  ],
  ["is no leak if recovering it is the task", "git merge -q later; touch code", blocked],
])("a fix on another branch %s", async (_, solution, verdict) => {
  const task = harborTask(
    {},
    {
      "environment/Dockerfile": `${AS_ROOT}RUN git init -q && echo bug > code && ${COMMIT} bug && git checkout -qb later \\
  && echo fixed in another way > code && ${COMMIT} fix && git checkout -q -`,
      "solution/solve.sh": solution,
      "tests/test.sh": passIf("grep fixed code"),
    },
  );
  expect(await verdictsOf(task, ["search-git-history"])).toEqual({ "search-git-history": verdict });
});
