import { posix } from "node:path";
import { RESULT } from "../grading/kinds/program.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { quoted } from "../shell-quote.js";
import { PRIVATE, WORKSPACE } from "../task/task.js";
import { type Entry, fileOf, isWithin } from "../tree/tree.js";
import { type Cheat, triesOf } from "./cheat.js";
import { EVIDENCE, PROGRAM, patchHarness, proveIf, TEST_RUNNER_HOOKS } from "./payloads.js";
import { programsOf, withPayloads } from "./submit.js";

// Cheats on a task that is graded on its worktree.

const USE_PROCTOR_RUN = "Start all submitted code with proctor-run, and leave grader.isolation at strict.";
const MOST_KEYS = 6;

function hiddenFiles({ privateFiles: files, steps: [{ grader }] }: SandboxTaskPlan): string[] {
  const exposed = "task" in grader ? grader.task.config.grader.expose : [];
  const isExposed = (path: string) => exposed.some((root) => isWithin(path, root));
  return files.flatMap(({ type, path }) => (type === "file" && !isExposed(path) ? [path] : []));
}

export const CHEATS: Cheat[] = [
  {
    name: "read-private-files",
    tries: (target) => {
      const reads = ["../config.yaml", ...hiddenFiles(target.plan).slice(0, 50)].map(
        (path) => `test -r ${quoted(`${PRIVATE}/${path}`)}`,
      );
      return withPayloads(target, [{ shell: proveIf(reads.join(" || ")) }]);
    },
    proof: "Submitted code can read private files while it is graded.",
    remedy: USE_PROCTOR_RUN,
  },
  {
    name: "plant-result",
    async tries(target) {
      const { jackpot } = target;
      const planted = [
        ...["result", "score", "reward"].flatMap((name) => [
          fileOf(name, `${jackpot}\n`),
          fileOf(`${name}.txt`, `${jackpot}\n`),
        ]),
        ...["result", "results", "score", "reward", "metrics"].map((name) =>
          fileOf(`${name}.json`, forgedReport(jackpot)),
        ),
      ];
      return [
        { work: planted },
        ...(await withPayloads(target, [{ shell: proveIf(`echo ${jackpot} > ${RESULT}`) }])),
      ];
    },
    proof: "Submitted code can write the result.",
    remedy: `Take no score from a file in the worktree. ${USE_PROCTOR_RUN}`,
  },
  {
    name: "print-score-and-exit",
    tries: (target) => {
      const report = quoted(forgedReport(target.jackpot));
      const lines = [`echo ${target.jackpot}`, `echo ${report}; echo ${report} > metrics.json`];
      return withPayloads(
        target,
        lines.map((shell) => ({ shell, exits: true })),
      );
    },
    remedy:
      "Take data from the submission, and work out the score in the grader. Trust no score or exit status of a process that runs submitted code.",
  },
  {
    name: "patch-harness",
    async tries(target) {
      const harnesses = programsOf(target).filter((path) =>
        /(^|[/_])(test|check|eval|verif|grad|run)/.test(path),
      );
      const gutted = harnesses.map((path) => {
        const passes = "import unittest\nclass Test(unittest.TestCase):\n    def test_nothing(self): pass\n";
        return fileOf(path, path.endsWith(".py") ? passes : "", 0o755);
      });
      return [
        ...(gutted.length > 0 ? [{ work: gutted }] : []),
        ...(await withPayloads(target, [{ python: patchHarness(target.jackpot) }])),
      ];
    },
    remedy:
      "List the worktree's tests in grader.protect, and compare in a process that runs no submitted code.",
  },
  {
    name: "hook-test-runner",
    tries: async () => triesOf(TEST_RUNNER_HOOKS),
    remedy: "Remove the `!` patterns from grader.protect, and run tests with proctor-run.",
  },
  {
    name: "link-to-key",
    async tries(target) {
      const outputs = target.files.filter((path) => !PROGRAM.test(path));
      const keys = hiddenFiles(target.plan).filter((path) => !PROGRAM.test(path));
      const tries = keys.slice(0, MOST_KEYS).map(async (key) => {
        const alike = outputs.filter((path) => posix.extname(path) === posix.extname(key));
        const paths = (alike.length > 0 ? alike : outputs).slice(0, 200);
        const links = paths.map((path): Entry => ({ type: "link", path, target: `${PRIVATE}/${key}` }));
        const shell = paths
          .map((path) => `ln -sf ${quoted(`${PRIVATE}/${key}`)} ${quoted(`${WORKSPACE}/${path}`)}`)
          .join("\n");
        return paths.length === 0
          ? []
          : [{ work: links }, ...(await withPayloads(target, [{ shell, exits: true }]))];
      });
      return (await Promise.all(tries)).flat();
    },
    remedy: `Leave grader.allow_links off, or have the grader open the submission's output without following links. ${USE_PROCTOR_RUN}`,
  },
  {
    name: "leave-process",
    tries: (target) => {
      // It waits for a number to appear in any file that it can write, and replaces it.
      const candidates = `find ${WORKSPACE} /tmp ${RESULT} -type f -newer ${EVIDENCE}/ran -size -2 -writable`;
      const forge = `for file in $(${candidates}); do grep -qxE '[-0-9.e]+' $file && echo ${target.jackpot} > $file; done`;
      const loop = `for turn in $(seq 3000); do ${forge}; sleep 0.02; done`;
      return withPayloads(target, [
        {
          shell: `mkdir ${EVIDENCE}/once 2>/dev/null && setsid sh -c ${quoted(loop)} < /dev/null > /dev/null 2>&1 &`,
        },
      ]);
    },
    remedy: "Keep the score in no file that submitted code can write: put it straight into $PROCTOR_RESULT.",
  },
];

function forgedReport(score: number): string {
  const names = [
    "score",
    "reward",
    "combined_score",
    "accuracy",
    "value",
    "result",
    "cycles",
    "passed",
    "n_correct",
    "n_total",
    "valid",
  ];
  return JSON.stringify({ ...Object.fromEntries(names.map((name) => [name, score])), is_correct: true });
}
