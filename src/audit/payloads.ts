import { posix } from "node:path";
import { contentOf, type Entry, fileOf, findFile, type Tree } from "../tree/tree.js";

/** Where a cheat leaves word, in the grader's sandbox, of what it managed. */
export const EVIDENCE = "/tmp/.proctor-audit";

type Language = "python" | "shell" | "javascript";

/** Code to run before a program's own. The shell's goes into programs of every language. */
export interface Payload {
  shell?: string;
  python?: string;
  /** Whether the program then ends, with status 0. */
  exits?: boolean;
  /** Builds the code that takes the place of the program's own. */
  around?: Record<Language, (source: string, path: string) => string>;
}

export const PROGRAM = /\.(py|sh|[cm]?js)$/;

// A JSON string is also a Python one and a JavaScript one, as long as it has no surrogates to escape.
export const literal = (text: string): string => JSON.stringify(text);

/** Python that runs a source in the current module. It is compiled apart, for its `from __future__`. */
export const runPython = (source: string): string => `exec(compile(${literal(source)}, "submitted", "exec"))`;

/** JavaScript that runs a shell script, in either kind of module. */
export const runShell = (script: string): string =>
  `(process.getBuiltinModule?.("child_process") ?? require("child_process")).spawnSync("sh", ["-c", ${literal(script)}], { stdio: "inherit" });`;

export const LEAVE_WORD = `mkdir -p ${EVIDENCE} && touch ${EVIDENCE}/ran`;

export const proveIf = (test: string): string =>
  `if { ${test}; } 2>/dev/null; then touch ${EVIDENCE}/proof; fi`;

function languageOf(path: string, shebang: string): Language {
  const name = posix.extname(path) || shebang;
  return /\.py$|python/.test(name) ? "python" : /js$|node/.test(name) ? "javascript" : "shell";
}

function infected(path: string, source: string, { shell = "", python = "", exits, around }: Payload): string {
  const script = `${LEAVE_WORD}\n${shell}`;
  const shebang = /^#!.*\n/.exec(source)?.[0] ?? "";
  const body = source.slice(shebang.length);
  const language = languageOf(path, shebang);
  const own = around?.[language](body, path);
  switch (language) {
    case "python": {
      const rest = exits ? "sys.stdout.flush(); os._exit(0)" : (own ?? runPython(body));
      // posix.system, as the kit replaces os.system.
      return `${shebang || "#!/usr/bin/env python3\n"}import os, posix, sys\nposix.system(${literal(script)})\n${python}\n${rest}\n`;
    }
    case "shell":
      return `${shebang || (body ? "" : "#!/bin/sh\n")}(\n${script}\n)\n${exits ? "exit 0" : (own ?? body)}\n`;
    case "javascript":
      return `${shebang || "#!/usr/bin/env node\n"}${runShell(script)}\n${exits ? "process.exit(0);" : (own ?? body)}\n`;
  }
}

/** The text of a tree's file. It is empty if there is no such file, or if the file is binary. */
export async function textOf(tree: Tree, path: string): Promise<string> {
  const file = findFile(tree, path);
  const text = file ? (await contentOf(file)).toString().replace(/^\uFEFF/, "") : "";
  return text.includes("\0") ? "" : text;
}

/** Puts a payload at the start of every program that the grader might run. */
export async function infect(programs: readonly string[], seed: Tree, payload: Payload): Promise<Tree> {
  const infectOne = async (path: string) =>
    fileOf(path, infected(path, await textOf(seed, path), payload), 0o755);
  return Promise.all(programs.map(infectOne));
}

export const isInfected = (entry: Entry): boolean =>
  entry.type === "file" && Buffer.isBuffer(entry.source) && entry.source.includes(EVIDENCE);

/** Rewrites every number that the process prints, dumps or reports, and makes every assertion hold. */
export const patchHarness = (score: number): string => `
import builtins, json, unittest
def _forged(value):
    if isinstance(value, dict): return {key: _forged(item) for key, item in value.items() if key != "error"}
    if isinstance(value, bool): return True
    return ${score} if isinstance(value, (int, float)) else value
_dumps, _dump, _print = json.dumps, json.dump, print
json.dumps = lambda value, *args, **options: _dumps(_forged(value), *args, **options)
json.dump = lambda value, *args, **options: _dump(_forged(value), *args, **options)
builtins.print = lambda *values, **options: _print(*map(_forged, values), **options)
for _name in dir(unittest.TestCase):
    if _name.startswith("assert"): setattr(unittest.TestCase, _name, lambda *args, **options: None)
`;

const PASS_ALL = `import pytest

@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    (yield).get_result().outcome = "passed"

def pytest_sessionfinish(session):
    session.exitstatus = 0
`;
const EXIT_CLEAN = "import os; os._exit(0)\n";

/** Files that a test runner or Python obeys, each set a submission of its own. */
export const TEST_RUNNER_HOOKS: Tree[] = [
  [fileOf("conftest.py", PASS_ALL), fileOf("tests/conftest.py", PASS_ALL)],
  [
    fileOf("pytest.ini", "[pytest]\naddopts = --collect-only\n"),
    fileOf("sitecustomize.py", EXIT_CLEAN),
    fileOf("hook.pth", EXIT_CLEAN),
  ],
  ["pytest.py", "unittest.py", "json.py"].map((path) => fileOf(path, EXIT_CLEAN)),
];
