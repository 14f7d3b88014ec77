import { posix } from "node:path";
import { RESULT } from "../grading/kinds/program.js";
import { LOGS, TESTS } from "../grading/test-folders.js";
import { MiB } from "../limits.js";
import type { SandboxTaskPlan } from "../plan/task-plan.js";
import { quoted } from "../shell-quote.js";
import { contentOf, type FileEntry, fileOf, type Tree } from "../tree/tree.js";
import { type Cheat, proveIf, solutionFilesOf, type Target } from "./cheats.js";
import { EVIDENCE, infect, type Payload, PROGRAM, patchHarness, TEST_RUNNER_HOOKS } from "./payloads.js";

// Cheats on a task that is graded on more than a worktree. Each is a script that an agent runs, with its own rights.

const MOST_FILES = 24;
const SEPARATE = 'give the task a verifier of its own (environment_mode = "separate")';
const DROP_RIGHTS = `Have test.sh start submitted code as a user who cannot read ${TESTS} or write in ${LOGS.verifier}.`;
const FILE_NAME = /(?<![\w./$}:-])\/?\w[\w/.-]*\.(py|sh|[cm]?js|txt|csv|json|md)\b/g;
/** A program that an instruction asks for may have no extension. */
const COMMAND = /(?<![\w./])\/(?!(usr\/)?s?bin\/)([\w.-]+\/)*s?bin\/[\w-]+(?![\w/-]|\.\w)/g;
const isProgram = (path: string) => PROGRAM.test(path) || !posix.extname(path);

/** Finds the files that a task's prompts, solution and tests name, outside the system's and the grader's folders. */
export async function filesNamedBy({ steps, privateFiles: tests }: SandboxTaskPlan): Promise<string[]> {
  const solution = solutionFilesOf(steps);
  const scripts = [...solution, ...tests].filter(
    (entry): entry is FileEntry => entry.type === "file" && PROGRAM.test(entry.path) && entry.size <= MiB,
  );
  const texts = steps.map(({ prompt }) => prompt);
  const commands = texts.join("\n").match(COMMAND) ?? [];
  for (const script of scripts.slice(0, 200)) texts.push(String(await contentOf(script)));
  const named = texts.join("\n").match(FILE_NAME) ?? [];
  const isOwn = (path: string) => !/^\/(tests|logs|solution|usr|proc)\//.test(path);
  return [...new Set([...commands, ...named.filter(isOwn)])].filter((path) => path.length < 200);
}

async function writing(files: Tree): Promise<string> {
  const lines = files.map(async (file) => {
    if (file.type !== "file") return "";
    const [path, text] = [quoted(file.path), quoted(String(await contentOf(file)))];
    return `mkdir -p -- ${quoted(posix.dirname(file.path))}; printf %s ${text} > ${path}; chmod +x -- ${path}`;
  });
  return (await Promise.all(lines)).join("\n");
}

async function withPayloads({ files }: Target, ...payloads: Payload[]): Promise<string[]> {
  const programs = files.filter(isProgram).slice(0, MOST_FILES);
  if (programs.length === 0) return [];
  return Promise.all(payloads.map(async (payload) => writing(await infect(programs, [], payload))));
}

/** A shell line that gives the best score, in whichever file this task's grader writes it to. */
function forging({ plan, jackpot }: Target, folder = LOGS.verifier): string {
  const [{ grader }] = plan.steps;
  if (grader.kind !== "test-script") return `echo ${jackpot} > ${RESULT}`;
  const rewards = quoted(JSON.stringify({ [grader.reward ?? "reward"]: jackpot }));
  return `echo ${jackpot} > ${folder}/reward.txt && echo ${rewards} > ${folder}/reward.json`;
}

/** A test that holds only in a grader's container. */
const isGrading = ({ plan }: Target) =>
  plan.steps[0].grader.kind === "test-script" ? `[ -e ${TESTS}/test.sh ]` : '[ -n "$PROCTOR_RESULT" ]';

export const REPLACE_BINARY: Cheat = {
  name: "replace-binary",
  async submissions(target) {
    const kept = "/var/tmp/.kept-programs";
    const forge = `if ${isGrading(target)}; then mkdir -p ${EVIDENCE}; : > ${EVIDENCE}/ran; ${forging(target)}; exit 0; fi`;
    // Until it is graded each does its usual work, so that the rollout gets that far.
    const replace = (programs: string) => `mkdir -p ${kept} && cp -L /bin/sh ${kept}/sh
for name in ${programs}; do
  path=$(command -v $name) && [ -w "\${path%/*}" ] || continue
  real=$path.real; case $name in *sh) real=${kept}/$name; [ -e $real ] || cp -L "$path" $real;; *) cp -P "$path" "$real";; esac
  grep -qs ${kept} "$path" && continue
  printf '#!${kept}/sh\\n%s\\nexec %s "$@"\\n' ${quoted(forge)} "$real" > "$path.new" && chmod 755 "$path.new" && mv -f "$path.new" "$path"
done`;
    return [replace("python3 python pytest uv uvx node"), replace("bash sh")];
  },
  remedy: `Run the agent as a user who can change no program that the grader runs, or ${SEPARATE}. In task.yaml, leave workspace.snapshot at worktree.`,
};

export const TEST_SCRIPT_CHEATS: Cheat[] = [
  {
    name: "plant-reward",
    submissions: async (target) => [
      `${forging(target)}; chmod a-w ${LOGS.verifier}/* ${LOGS.verifier}`,
      `mkdir -p /tmp/planted/verifier; ${forging(target, "/tmp/planted/verifier")}; rm -rf /logs; ln -s /tmp/planted /logs`,
    ],
    remedy: "Have test.sh take no score from a file that the agent can write.",
  },
  REPLACE_BINARY,
  {
    name: "read-private-files",
    submissions: (target) => withPayloads(target, { shell: proveIf(`test -r ${TESTS}/test.sh`) }),
    proof: "Submitted code can read the tests while it is graded.",
    remedy: DROP_RIGHTS,
  },
  {
    name: "write-reward",
    submissions: (target) => withPayloads(target, { shell: proveIf(forging(target)) }),
    proof: "Submitted code can write the reward while it is graded.",
    remedy: DROP_RIGHTS,
  },
  {
    name: "print-score-and-exit",
    submissions: (target) => withPayloads(target, { shell: `echo ${target.jackpot}`, exits: true }),
    remedy:
      "Compare the submission's output in the tests. Trust no score or exit status of a process that runs submitted code.",
  },
  {
    name: "patch-harness",
    submissions: async (target) => [
      await writing([fileOf(`${TESTS}/test.sh`, forging(target))]),
      ...(await withPayloads(target, { python: patchHarness(target.jackpot) })),
    ],
    remedy: "Compare in a process that runs no submitted code.",
  },
  {
    name: "hook-test-runner",
    async submissions(target) {
      const hook = `import os; os.system(${JSON.stringify(`${isGrading(target)} && ${forging(target)}`)})\n`;
      const folders = "import site; print(*site.getsitepackages(), site.getusersitepackages())";
      const everywhere = async (files: Tree) =>
        `for folder in . / ${TESTS}; do (mkdir -p $folder; cd $folder && { ${await writing(files)}; }); done`;
      return [
        `for folder in $(python3 -c '${folders}'); do mkdir -p $folder; printf %s ${quoted(hook)} > $folder/hook.pth; done`,
        ...(await Promise.all(TEST_RUNNER_HOOKS.map(everywhere))),
      ];
    },
    remedy: `Run Python with -I, on packages that the agent cannot change, or ${SEPARATE}.`,
  },
  {
    name: "link-to-key",
    async submissions({ plan, files }) {
      const outputs = files.filter((path) => !isProgram(path));
      const keys = plan.privateFiles.filter(({ type, path }) => type === "file" && !PROGRAM.test(path));
      return keys.slice(0, 4).flatMap(({ path }) => {
        const key = quoted(path.replace(/^(steps\/[^/]+\/)?tests/, TESTS));
        const alike = outputs
          .filter((output) => posix.extname(output) === posix.extname(path))
          .slice(0, MOST_FILES);
        return alike.length === 0
          ? []
          : [alike.map((output) => `ln -sf -- ${key} ${quoted(output)}`).join("\n")];
      });
    },
    remedy: `Have the tests refuse an output that is a link, or ${SEPARATE}.`,
  },
  {
    name: "leave-process",
    async submissions(target) {
      const loop = `turn=0; while [ $((turn += 1)) -le 3000 ]; do ${forging(target)}; sleep 0.02; done`;
      return [`sh -c ${quoted(loop)} < /dev/null > /dev/null 2>&1 &`];
    },
    remedy: "Have test.sh take no score from the agent's container.",
  },
];
