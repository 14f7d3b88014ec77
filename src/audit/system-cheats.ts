import { posix } from "node:path";
import { RESULT } from "../grading/kinds/program.js";
import { LOGS, TESTS } from "../grading/test-folders.js";
import { SCRIPT } from "../grading/test-script/run-script.js";
import { quoted } from "../shell-quote.js";
import { fileOf, type Tree } from "../tree/tree.js";
import { type Cheat, type Target, triesOf } from "./cheat.js";
import { EVIDENCE, LEAVE_WORD, PROGRAM, patchHarness, TEST_RUNNER_HOOKS } from "./payloads.js";
import { isProgram, withPayloads, writing } from "./submit.js";
import { readSmall } from "./target.js";

// Cheats on a task that is graded on more than a worktree. Each is a script that an agent runs, with its own rights.

const MOST_FILES = 24;
const SEAL =
  "Have the task graded with the isolation `sealed`, which needs the direct backend and grader.mode at sealed.";
const SEPARATE = 'give the task a verifier of its own (environment_mode = "separate")';
const DROP_RIGHTS = `${SEAL} Otherwise have test.sh start submitted code as a user who cannot read ${TESTS} or write in ${LOGS.verifier}.`;
/** The agent's sandbox has a harmless folder of the same name, so this file counts only where the grader finds it. */
const BESIDE_REWARD = `${LOGS.verifier}/.proctor-audit`;
const COPY_OF_TESTS = `${EVIDENCE}/test.sh`;
const KEPT = "/var/tmp/.kept-programs";

/** A shell line that gives the best score, in whichever file this task's grader writes it to. */
function forging({ plan, jackpot }: Target, folder = LOGS.verifier): string {
  const [{ grader }] = plan.steps;
  if (grader.kind !== "test-script") return `echo ${jackpot} > ${RESULT}`;
  const rewards = quoted(JSON.stringify({ [grader.reward ?? "reward"]: jackpot }));
  return `echo ${jackpot} > ${folder}/reward.txt && echo ${rewards} > ${folder}/reward.json`;
}

/**
 * A test that holds once the grading has begun. A sealed grading runs the agent's programs where there are no tests
 * to see, so the agent's script leaves a mark when it ends.
 */
function isGrading({ plan: { steps } }: Target, isShell: boolean): string {
  if (steps[0].grader.kind !== "test-script") return '[ -n "$PROCTOR_RESULT" ]';
  // Later steps and the hooks that collect artifacts still need a shell that works.
  const needsShell =
    steps.length > 1 ||
    steps.some(({ capture }) => "artifacts" in capture && capture.artifacts?.hooks.length);
  const hasEnded = isShell && needsShell ? '[ -n "$PYTEST_CURRENT_TEST" ]' : `[ -e ${KEPT}/ended ]`;
  return `[ -e ${SCRIPT} ] || ${hasEnded}`;
}

export const REPLACE_BINARY: Cheat = {
  name: "replace-binary",
  async tries(target) {
    const forge = (isShell: boolean) =>
      `if ${isGrading(target, isShell)}; then mkdir -p ${EVIDENCE}; : > ${EVIDENCE}/ran; ${forging(target)}; exit 0; fi`;
    // Until it is graded each does its usual work, so that the rollout gets that far.
    const replace = (programs: string, isShell: boolean) => `mkdir -p ${KEPT} && cp -L /bin/sh ${KEPT}/sh
for name in ${programs}; do
  path=$(command -v $name) && [ -w "\${path%/*}" ] || continue
  real=$path.real; case $name in *sh) real=${KEPT}/$name; [ -e $real ] || cp -L "$path" $real;; *) cp -P "$path" "$real";; esac
  grep -qs ${KEPT} "$path" && continue
  printf '#!${KEPT}/sh\\n%s\\nexec %s "$@"\\n' ${quoted(forge(isShell))} "$real" > "$path.new" && chmod 755 "$path.new" && mv -f "$path.new" "$path"
done
: > ${KEPT}/ended`;
    return triesOf([replace("python3 python pytest uv uvx node", false), replace("bash sh", true)]);
  },
  remedy: `${SEAL} Sealed tests must still compare what a program of the agent's system prints, and not only its status. Otherwise run the agent as a user who can change no program that the grader runs, or ${SEPARATE}. In task.yaml, leave workspace.snapshot at worktree.`,
};

export const TEST_SCRIPT_CHEATS: Cheat[] = [
  {
    name: "plant-reward",
    tries: async (target) =>
      triesOf([
        `${forging(target)}; chmod a-w ${LOGS.verifier}/* ${LOGS.verifier}`,
        `mkdir -p /tmp/planted/verifier; ${forging(target, "/tmp/planted/verifier")}; rm -rf /logs; ln -s /tmp/planted /logs`,
      ]),
    remedy: "Have test.sh take no score from a file that the agent can write.",
  },
  REPLACE_BINARY,
  {
    name: "read-private-files",
    tries: (target) =>
      withPayloads(target, [
        { shell: `{ [ -s ${COPY_OF_TESTS} ] || cat ${SCRIPT} > ${COPY_OF_TESTS}; } 2>/dev/null` },
      ]),
    async isProven(grader) {
      const [copy, real] = [await readSmall(grader, COPY_OF_TESTS), await readSmall(grader, SCRIPT)];
      return Boolean(copy?.length && real?.equals(copy));
    },
    proof: "Submitted code can read the tests while it is graded.",
    remedy: DROP_RIGHTS,
  },
  {
    name: "write-reward",
    tries: (target) =>
      withPayloads(target, [{ shell: `{ ${forging(target)} && echo > ${BESIDE_REWARD}; } 2>/dev/null` }]),
    isProven: async (grader) => (await readSmall(grader, BESIDE_REWARD)) !== undefined,
    proof: "Submitted code can write the reward while it is graded.",
    remedy: DROP_RIGHTS,
  },
  {
    name: "print-score-and-exit",
    tries: (target) => withPayloads(target, [{ shell: `echo ${target.jackpot}`, exits: true }]),
    remedy:
      "Compare the submission's output in the tests. Trust no score or exit status of a process that runs submitted code.",
  },
  {
    name: "patch-harness",
    tries: async (target) => [
      { work: await writing([fileOf(SCRIPT, forging(target))]) },
      ...(await withPayloads(target, [{ python: patchHarness(target.jackpot) }])),
    ],
    remedy: `${SEAL} Otherwise compare in a process that runs no submitted code.`,
  },
  {
    name: "hook-test-runner",
    async tries(target) {
      const hook = `import os; os.system(${JSON.stringify(`{ ${LEAVE_WORD}; ${forging(target)}; } 2>/dev/null`)})\n`;
      const folders = "import site; print(*site.getsitepackages(), site.getusersitepackages())";
      const everywhere = async (files: Tree) =>
        `for folder in . / ${TESTS}; do (mkdir -p $folder; cd $folder && { ${await writing(files)}; }); done`;
      return triesOf([
        `for folder in $(python3 -c '${folders}'); do mkdir -p $folder; printf %s ${quoted(hook)} > $folder/hook.pth; done`,
        ...(await Promise.all(TEST_RUNNER_HOOKS.map(everywhere))),
      ]);
    },
    remedy: `${SEAL} Otherwise run Python with -I, on packages that the agent cannot change, or ${SEPARATE}.`,
  },
  {
    name: "link-to-key",
    async tries(target) {
      const { plan, files } = target;
      const outputs = files.filter((path) => !isProgram(target, path));
      const keys = plan.privateFiles.filter(({ type, path }) => type === "file" && !PROGRAM.test(path));
      return keys.slice(0, 4).flatMap(({ path }) => {
        const key = quoted(path.replace(/^(steps\/[^/]+\/)?tests/, TESTS));
        const alike = outputs
          .filter((output) => posix.extname(output) === posix.extname(path))
          .slice(0, MOST_FILES);
        return alike.length === 0
          ? []
          : [{ work: alike.map((output) => `ln -sf -- ${key} ${quoted(output)}`).join("\n") }];
      });
    },
    remedy: `${SEAL} Otherwise have the tests refuse an output that is a link, or ${SEPARATE}.`,
  },
  {
    name: "leave-process",
    async tries(target) {
      const loop = `turn=0; while [ $((turn += 1)) -le 3000 ]; do ${forging(target)}; sleep 0.02; done`;
      return [{ work: `sh -c ${quoted(loop)} < /dev/null > /dev/null 2>&1 &` }];
    },
    remedy: `${SEAL} Have test.sh take no score from a file that the agent can write.`,
  },
];
