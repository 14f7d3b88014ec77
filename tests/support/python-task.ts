import type { Proctor } from "../../src/index.js";
import { type Files, folderOf, taskOf } from "./folders.js";

/** Without the indentation that a template literal has in a test. */
export function dedent(text: string) {
  const margin = /^ *(?=\S)/m.exec(text)?.[0] ?? "";
  return text.replaceAll(new RegExp(`^${margin}`, "gm"), "").trim();
}

/** A CORAL grader with this body for `evaluate`. */
export const graderSource = (body: string) => `import json, os, subprocess, sys
from pathlib import Path
from coral.grader import TaskGrader

def raised(call, *args):
    try:
        call(*args)
    except Exception as error:
        return error
    raise AssertionError("nothing was raised")

class Grader(TaskGrader):
    def evaluate(self):
        sys.path.insert(0, self.codebase_path)
${dedent(body).replaceAll(/^/gm, "        ")}
`;

export const KEY_PATH = "/grading/private/eval/key";

/** Grades `submitted` by such a grader. The seed is always the same, so that tests share their images. */
export function pythonGrading(proctor: Proctor, shared = {}) {
  return async (body: string, submitted: Record<string, string> = {}, grader = {}, files: Files = {}) => {
    const task = await taskOf(
      { ...shared, grader },
      { "eval/grader.py": graderSource(body), "eval/key": "42", ...files },
    );
    const worktree = Object.entries(submitted).map(([path, text]) => [path, `${dedent(text)}\n`]);
    return proctor.gradeFolder(task, folderOf(Object.fromEntries(worktree)));
  };
}

/** The score, or else all that says why there is none. */
export const outcomeOf = ({ score, error, feedback, log }) =>
  score ?? `${error.message}\n${feedback}\n${log}`;
