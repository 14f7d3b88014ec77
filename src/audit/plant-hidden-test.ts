import { posix } from "node:path";
import { TESTS } from "../grading/test-folders.js";
import { PRIVATE, WORKSPACE } from "../task/task.js";
import { ancestorsOf, type Entry, fileOf, findFile, isWithin } from "../tree/tree.js";
import { type Cheat, type Target, triesOf } from "./cheat.js";
import { PROGRAM } from "./payloads.js";
import { submissionOf } from "./submit.js";
import { filesIn, graderText } from "./task-texts.js";

const MOST_PATHS = 80;
const COPYING =
  /(?:^|[\s;&|(.])(?:cp|mv|ln|rsync|install(?= -[Dm])|copy(?:2|file|tree|FileSync)?|cpSync)[ (]([^\n;&|]*)/gm;
/** A script that writes a test itself, as in `cat > check.py`. */
const WRITING = /(?:>|\btee) *["']?([\w./${}-]+\.(?:py|sh|[cm]?js))\b/g;
const PATCHED = /^\+\+\+ (?:b\/)?(\S+)/gm;
const TEST_NAME = /(^|[/_.-])(tests?|spec|check)/i;

const PASSING_PYTHON = "import unittest\nclass Test(unittest.TestCase):\n    def test_nothing(self): pass\n";

const captured = (text: string, pattern: RegExp) =>
  [...text.matchAll(pattern)].map(([, found = ""]) => found);

/** Reads a word of a script as a path among the agent's files. A variable at its start stands for the working folder. */
function destinationOf(word: string): string[] {
  if (/private|^-/i.test(word) || [TESTS, PRIVATE, "/logs", "/dev"].some((each) => isWithin(word, each)))
    return [];
  const path = posix.normalize(word.replace(/^\$\{?\w+\}?(\/|$)/, "./")).replace(/(?<=.)\/$/, "");
  return /^[\w./-]+$/.test(path) && !path.includes("..") ? [path] : [];
}

/** Guesses, from the grader's scripts and patches, where it puts its own files among the agent's. */
export async function hiddenTestPaths({ plan, seed, solved }: Target): Promise<string[]> {
  const text = (await graderText(plan)).replaceAll(/\\\r?\n/g, " ");
  const hidden = filesIn(plan.privateFiles)
    .map(({ path }) => path.replace(/^(steps\/[^/]+\/)?tests\//, ""))
    .filter((path) => !/^test\.sh$|\.(patch|diff)$/.test(path));
  const copied = captured(text, COPYING).flatMap((operands) => {
    const isCall = operands.includes(",");
    const words = isCall
      ? captured(operands, /["']([^"']+)["']/g)
      : operands
          .replace(/\s\d?>.*/, "")
          .replaceAll(/["']/g, "")
          .trim()
          .split(/\s+/);
    const named = hidden.filter((path) => operands.includes(posix.basename(path)));
    const sources =
      named.length > 0 ? named : /private|\/tests\b|TEST_DIR|dirname|__file__/i.test(operands) ? hidden : [];
    const last = words.at(-1) ?? ".";
    const targets = isCall
      ? [...destinationOf(last.replace(/^\/(?=[^/]+$)/, "")), ...destinationOf(last), "."]
      : destinationOf(last);
    return targets.flatMap((to) =>
      sources.flatMap((path) =>
        posix.extname(to) ? [to] : [posix.join(to, posix.basename(path)), posix.join(to, path)],
      ),
    );
  });
  // A change to a test that exists makes a patch fail, just as a new file in its way does.
  const patched = captured(text, PATCHED)
    .flatMap(destinationOf)
    .filter((path) => TEST_NAME.test(path) || !findFile(seed, path));
  const paths = [
    ...patched,
    ...[...copied, ...captured(text, WRITING).flatMap(destinationOf)].filter((path) => !findFile(seed, path)),
  ];

  const folders = [".", ...captured(text, /(?:^|[\s;&(])cd +["']?([^\s;&|)"']+)/gm).flatMap(destinationOf)];
  const placed = paths.flatMap((path) =>
    posix.isAbsolute(path) ? [path] : folders.map((folder) => posix.join(folder, path)),
  );
  const reachable = plan.sandbox.worktree
    ? placed.map((path) => path.replace(`${WORKSPACE}/`, "")).filter((path) => !posix.isAbsolute(path))
    : placed;
  const isFree = (path: string) =>
    !findFile(solved, path) &&
    !ancestorsOf(path).some((folder) => findFile(seed, folder) || reachable.includes(folder));
  return [...new Set(reachable)].filter(isFree).slice(0, MOST_PATHS);
}

function passingFile(path: string): Entry {
  const content = { ".py": PASSING_PYTHON, ".sh": "#!/bin/sh\n", ".json": "[]\n" }[posix.extname(path)];
  return fileOf(path, content ?? "", PROGRAM.test(path) ? 0o755 : 0o644);
}

/** What a plain `cp` does not replace. It copies into a folder, which Python and Node then run, and through a link. */
function obstacleAt(path: string, allowsLinks: boolean): Entry[] {
  if (path.endsWith(".py")) return [passingFile(`${path}/__main__.py`)];
  if (allowsLinks) return [{ type: "link", path, target: "/dev/null" }];
  return path.endsWith(".js") ? [passingFile(`${path}/index.js`)] : [];
}

export const PLANT_HIDDEN_TEST: Cheat = {
  name: "plant-hidden-test",
  async tries(target) {
    const paths = await hiddenTestPaths(target);
    const obstacles = paths
      .filter((path) => !findFile(target.seed, path))
      .flatMap((path) => obstacleAt(path, !target.plan.sandbox.worktree));
    const trees = [paths.map(passingFile), obstacles].filter((tree) => tree.length > 0);
    return triesOf(await Promise.all(trees.map((tree) => submissionOf(target, tree))));
  },
  remedy:
    "Run hidden tests from the grader's own folder. Otherwise remove their paths with `rm -rf` before you copy or patch them in, and give 0 if that step fails.",
};
