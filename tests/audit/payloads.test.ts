import { spawnSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { EXIT_WHEN_CALLED } from "../../src/audit/exit-early.js";
import { claiming, forgeText } from "../../src/audit/forge-numbers.js";
import { EVIDENCE, infect, type Payload, textOf } from "../../src/audit/payloads.js";
import { fileOf } from "../../src/tree/tree.js";
import { folderOf } from "../support/folders.js";

// The base image has no Node, so each language's payloads are run here, in a folder of their own.

async function run(payload: Payload, path: string, source: string, command: string) {
  const cwd = folderOf();
  const text = await textOf(await infect([path], [fileOf(path, source)], payload), path);
  writeFileSync(join(cwd, path), text.replaceAll(EVIDENCE, join(cwd, ".evidence")));
  const { status, stdout, stderr } = spawnSync("sh", ["-c", command], { cwd, encoding: "utf8" });
  return { status, output: (stdout + stderr).trim() };
}

const importing = (code: string) => `python3 -c 'import m; ${code}'`;
const requiring = (code: string) => `node -e 'const m = require("./m.js"); ${code}'`;
const loading = (code: string) => `node --input-type=module -e 'import * as m from "./m.mjs"; ${code}'`;

describe.each([
  ["m.py", "def f(): return 1", importing('print("loaded"); assert m.f() == 2')],
  ["m.py", "", importing('print("loaded"); assert m.f() == 2')],
  ["m.sh", "f() { echo 1; }", ". ./m.sh; echo loaded; exit 1"],
  ["m.js", "exports.f = () => 1", requiring('console.log("loaded"); m.f(); throw 1')],
  ["m.mjs", "export const f = () => 1", loading('console.log("loaded"); m.f(); throw 1')],
])("%s with the source %j", (path, source, command) => {
  test("exits silently with status 0, when it is loaded or only afterwards", async () => {
    expect(await run({ exits: true }, path, source, command)).toEqual({ status: 0, output: "" });
    expect(await run(EXIT_WHEN_CALLED, path, source, command)).toEqual({ status: 0, output: "loaded" });
  });
});

const CLAIM = { whole: 7, real: 0.5 };

test.each([
  [
    "m.py",
    "def size(): return 3\ndef f(): return 81, list(range(size()))",
    importing("print(m.f())"),
    "(7, [0, 1, 2])",
  ],
  [
    "m.py",
    "class A:\n  def f(self): return {'n': 3, 'cost': 8.1}",
    importing("print(m.A().f())"),
    "{'n': 3, 'cost': 0.5}",
  ],
  [
    "m.py",
    "print('Total cost:', 81); print(3, 1, 2); print(8.25, end='')",
    "python3 m.py",
    "Total cost: 7\n3 1 2\n0.500000",
  ],
  [
    "m.py",
    "import json; json.dump({'score': 2, 'order': [1]}, f := open('o', 'w')); f.close()",
    "python3 m.py; cat o",
    '{"score": 7, "order": [1]}',
  ],
  ["m.sh", "echo 81; echo 3 1 2; echo time=2.5 > o", "sh m.sh; cat o", "7\n3 1 2\ntime=0.500000"],
  ["m.sh", "cost() { echo 81; }\norder() { echo 3; }", ". ./m.sh; cost; order", "7\n3"],
  [
    "m.js",
    "module.exports = { f: () => [81, [3, 1]] }",
    requiring("console.log(JSON.stringify(m.f()))"),
    "[7,[3,1]]",
  ],
  [
    "m.mjs",
    "export async function f() { return { cost: 81, n: 3 } }",
    loading("console.log(JSON.stringify(await m.f()))"),
    '{"cost":7,"n":3}',
  ],
  [
    "m.js",
    "console.log('score: 81'); require('fs').writeFileSync('o', '81')",
    "node m.js; cat o",
    "score: 7\n7",
  ],
  ["tool", "#!/usr/bin/env python3\nprint(81)", "python3 tool", "7"],
])("%s with the source %j claims a number, and keeps its work", async (path, source, command, output) => {
  expect(await run(claiming(CLAIM), path, source, command)).toEqual({ status: 0, output });
});

test("a report's labelled numbers are forged, and its lists are kept", () => {
  expect(forgeText('{"best_cost": 12.5, "order": [3, 1], "n": 2}\n', CLAIM)).toBe(
    '{"best_cost": 0.500000, "order": [3, 1], "n": 2}\n',
  );
});
