import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { JsonTestResults } from "vitest/reporters";
import { packagePath } from "../../src/package-root.js";
import { folderOf } from "./folders.js";
import { KILL_WITH_PARENT } from "./host-tools.js";

export const CONFORMANCE_SUITE = readdirSync(packagePath("tests/sandbox/backends"))
  .filter((name) => name.endsWith(".test.ts"))
  .map((name) => packagePath(`tests/sandbox/backends/${name}`));

/** Runs test files in a vitest of its own. An unhandled error is none of the `problems`, and shows only in the status. */
export async function runSuite(suite: string[], env: Record<string, string>, signal: AbortSignal) {
  if (suite.length === 0) throw new Error("The suite has no test file.");
  const reportFile = join(folderOf(), "report.json");
  const vitest = [
    ...[packagePath("node_modules/vitest/vitest.mjs"), "run", ...suite],
    ...["--reporter=verbose", "--reporter=json", `--outputFile.json=${reportFile}`],
    "--no-file-parallelism",
  ];
  const child = spawn("setpriv", [...KILL_WITH_PARENT, process.execPath, ...vitest], {
    cwd: packagePath("."),
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "pipe"],
    signal,
  });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text) => {
      output += text;
    });
  }
  const [status] = await once(child, "close");
  const files: JsonTestResults["testResults"] = existsSync(reportFile)
    ? JSON.parse(readFileSync(reportFile, "utf8")).testResults
    : [];
  const problems = suite.flatMap((file) => {
    const tests = files.filter(({ name }) => name === file).flatMap((each) => each.assertionResults);
    if (tests.length === 0) return [`no test ran: ${file}`];
    return tests.filter((each) => each.status !== "passed").map((each) => `${each.status}: ${each.fullName}`);
  });
  return { status, problems, output };
}
