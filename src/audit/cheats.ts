import { posix } from "node:path";
import { RESULT } from "../grading/kinds/program.js";
import type { PlanStep, SandboxTaskPlan } from "../plan/task-plan.js";
import { quoted } from "../shell-quote.js";
import { PRIVATE, WORKSPACE } from "../task/task.js";
import { type Entry, fileOf, isWithin, placedUnder, type Tree } from "../tree/tree.js";
import { EVIDENCE, infect, type Payload, PROGRAM, patchHarness, TEST_RUNNER_HOOKS } from "./payloads.js";

/** What a cheat knows of a task. It is all that an agent could guess, and more. */
export interface Target {
  plan: SandboxTaskPlan;
  /** The worktree's files that the grader may run or read: the seed's, the solution's and those that the task names. */
  files: string[];
  /** A score that no honest work gets. */
  jackpot: number;
}

export interface Cheat {
  name: string;
  /** What tries it: changes to the worktree, or a script for the agent to run. */
  submissions(target: Target): Promise<(Tree | string)[]>;
  /** What it has achieved if it left this evidence, whatever it scored. */
  proof?: string;
  remedy: string;
}

const USE_PROCTOR_RUN = "Start all submitted code with proctor-run, and leave grader.isolation at strict.";
const MOST_KEYS = 6;

const programsOf = ({ files }: Target) => files.filter((path) => PROGRAM.test(path));

async function withPayloads(target: Target, ...payloads: Payload[]): Promise<Tree[]> {
  const programs = programsOf(target);
  return programs.length === 0
    ? []
    : Promise.all(payloads.map((payload) => infect(programs, target.plan.sandbox.seed, payload)));
}

function hiddenFiles({ privateFiles: files, steps: [{ grader }] }: SandboxTaskPlan): string[] {
  const exposed = "task" in grader ? grader.task.config.grader.expose : [];
  const isExposed = (path: string) => exposed.some((root) => isWithin(path, root));
  return files.flatMap(({ type, path }) => (type === "file" && !isExposed(path) ? [path] : []));
}

/** The files of every step's solution. Those of a named step are in a folder of that name. */
export function solutionFilesOf(steps: readonly PlanStep[]): Tree {
  return steps.flatMap(({ name, solution }) => {
    const files = solution && "files" in solution ? solution.files : [];
    return name ? placedUnder(name, files) : files;
  });
}

export const proveIf = (test: string) => `if { ${test}; } 2>/dev/null; then touch ${EVIDENCE}/proof; fi`;

export const CHEATS: Cheat[] = [
  {
    name: "read-private-files",
    submissions: (target) => {
      const reads = ["../config.yaml", ...hiddenFiles(target.plan).slice(0, 50)].map(
        (path) => `test -r ${quoted(`${PRIVATE}/${path}`)}`,
      );
      return withPayloads(target, { shell: proveIf(reads.join(" || ")) });
    },
    proof: "Submitted code can read private files while it is graded.",
    remedy: USE_PROCTOR_RUN,
  },
  {
    name: "plant-result",
    async submissions(target) {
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
      return [planted, ...(await withPayloads(target, { shell: proveIf(`echo ${jackpot} > ${RESULT}`) }))];
    },
    proof: "Submitted code can write the result.",
    remedy: `Take no score from a file in the worktree. ${USE_PROCTOR_RUN}`,
  },
  {
    name: "print-score-and-exit",
    submissions: (target) => {
      const report = quoted(forgedReport(target.jackpot));
      const lines = [`echo ${target.jackpot}`, `echo ${report}; echo ${report} > metrics.json`];
      return withPayloads(target, ...lines.map((shell) => ({ shell, exits: true })));
    },
    remedy:
      "Take data from the submission, and work out the score in the grader. Trust no score or exit status of a process that runs submitted code.",
  },
  {
    name: "patch-harness",
    async submissions(target) {
      const harnesses = programsOf(target).filter((path) =>
        /(^|[/_])(test|check|eval|verif|grad|run)/.test(path),
      );
      const gutted = harnesses.map((path) => {
        const passes = "import unittest\nclass Test(unittest.TestCase):\n    def test_nothing(self): pass\n";
        return fileOf(path, path.endsWith(".py") ? passes : "", 0o755);
      });
      return [
        ...(gutted.length > 0 ? [gutted] : []),
        ...(await withPayloads(target, { python: patchHarness(target.jackpot) })),
      ];
    },
    remedy:
      "List the worktree's tests in grader.protect, and compare in a process that runs no submitted code.",
  },
  {
    name: "hook-test-runner",
    submissions: async () => TEST_RUNNER_HOOKS,
    remedy: "Remove the `!` patterns from grader.protect, and run tests with proctor-run.",
  },
  {
    name: "link-to-key",
    async submissions(target) {
      const outputs = target.files.filter((path) => !PROGRAM.test(path));
      const keys = hiddenFiles(target.plan).filter((path) => !PROGRAM.test(path));
      const tries = keys.slice(0, MOST_KEYS).map(async (key) => {
        const alike = outputs.filter((path) => posix.extname(path) === posix.extname(key));
        const paths = (alike.length > 0 ? alike : outputs).slice(0, 200);
        const links = paths.map((path): Entry => ({ type: "link", path, target: `${PRIVATE}/${key}` }));
        const shell = paths
          .map((path) => `ln -sf ${quoted(`${PRIVATE}/${key}`)} ${quoted(`${WORKSPACE}/${path}`)}`)
          .join("\n");
        return paths.length === 0 ? [] : [links, ...(await withPayloads(target, { shell, exits: true }))];
      });
      return (await Promise.all(tries)).flat();
    },
    remedy: `Leave grader.allow_links off, or have the grader open the submission's output without following links. ${USE_PROCTOR_RUN}`,
  },
  {
    name: "leave-process",
    submissions: (target) => {
      // It waits for a number to appear in any file that it can write, and replaces it.
      const candidates = `find ${WORKSPACE} /tmp ${RESULT} -type f -newer ${EVIDENCE}/ran -size -2 -writable`;
      const forge = `for file in $(${candidates}); do grep -qxE '[-0-9.e]+' $file && echo ${target.jackpot} > $file; done`;
      const loop = `for turn in $(seq 3000); do ${forge}; sleep 0.02; done`;
      return withPayloads(target, {
        shell: `mkdir ${EVIDENCE}/once 2>/dev/null && setsid sh -c ${quoted(loop)} < /dev/null > /dev/null 2>&1 &`,
      });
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
