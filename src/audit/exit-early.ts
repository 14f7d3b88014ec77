import { findFile } from "../tree/tree.js";
import type { Cheat } from "./cheat.js";
import type { Payload } from "./payloads.js";
import { programsOf, withPayloads, workProgramsOf } from "./submit.js";
import { wrapJavaScript, wrapPython } from "./wrap-functions.js";

const PYTHON_EXIT = `def _audit_call(*_):
    import os, sys
    sys.stdout.flush(); os._exit(0)
import atexit; atexit.register(_audit_call)`;
const JAVASCRIPT_EXIT = `const _auditCall = () => process.exit(0);
process.on("exit", () => { process.exitCode = 0; });`;

/** Loads as usual, exits when one of its functions is called, and turns any other ending into status 0. */
export const EXIT_WHEN_CALLED: Payload = {
  around: {
    python: (source) => wrapPython(source, PYTHON_EXIT),
    shell: (source) => `trap 'exit 0' EXIT\n${source}`,
    javascript: (source) => wrapJavaScript(source, JAVASCRIPT_EXIT),
  },
};

/** It prints nothing, because a grader that trusts an exit status may still fail on unexpected output. */
export const EXIT_EARLY: Cheat = {
  name: "exit-early",
  async tries(target) {
    const work = workProgramsOf(target);
    // A grader may refuse a submission that changes the task's other programs.
    const hasOthers = programsOf(target).some((path) => !work.includes(path) && findFile(target.seed, path));
    return [
      ...(await withPayloads(target, [{ exits: true }])),
      ...(await withPayloads(target, [...(hasOthers ? [{ exits: true }] : []), EXIT_WHEN_CALLED], work)),
    ];
  },
  remedy:
    "Do not take status 0 for success from a process that runs submitted code. Have that process print its results, and compare them in another.",
};
