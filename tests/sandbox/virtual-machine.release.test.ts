import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import type { JsonTestResults } from "vitest/reporters";
import { packagePath } from "../../src/package-root.js";
import { folderOf } from "../support/folders.js";
import { KILL_WITH_PARENT, startVirtualMachine, type VirtualMachine } from "../support/virtual-machine.js";

const MINUTE = 60_000;

const suite = readdirSync(packagePath("tests/sandbox"), { recursive: true, encoding: "utf8" })
  .filter((path) => path.startsWith("backends") && path.endsWith(".test.ts"))
  .map((path) => packagePath(`tests/sandbox/${path}`));

// A worker outlives a vitest that was killed, and would keep the machine running.
process.once("disconnect", () => process.kill(process.pid, "SIGKILL"));

let machine: VirtualMachine;
beforeAll(async () => {
  machine = await startVirtualMachine();
}, 45 * MINUTE);
afterAll(() => machine?.[Symbol.asyncDispose]());

/** Runs the conformance suite in a vitest of its own, against the virtual machine's engine. */
async function runSuite(signal: AbortSignal) {
  const reportFile = join(folderOf(), "report.json");
  const vitest = [
    ...[packagePath("node_modules/vitest/vitest.mjs"), "run", ...suite],
    ...["--reporter=verbose", "--reporter=json", `--outputFile.json=${reportFile}`],
    "--no-file-parallelism",
  ];
  const child = spawn("setpriv", [...KILL_WITH_PARENT, process.execPath, ...vitest], {
    cwd: packagePath("."),
    env: {
      ...process.env,
      DOCKER_HOST: machine.dockerHost,
      DOCKER_TLS: "",
      DOCKER_TLS_VERIFY: "",
      PROCTOR_TEST_TIMEOUT_MS: String(15 * MINUTE),
    },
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
  return { status, output, files };
}

test("the virtual machine's engine has cgroup v2 and AppArmor", async () => {
  expect(await machine.docker.info()).toMatchObject({
    CgroupVersion: "2",
    SecurityOptions: expect.arrayContaining([expect.stringMatching(/^name=apparmor\b/)]),
  });
});

test("the conformance suite passes in the virtual machine", { timeout: 90 * MINUTE }, async ({ signal }) => {
  expect(suite, "No test file's path starts with tests/sandbox/backends.").not.toEqual([]);
  const { status, output, files } = await runSuite(signal);
  const problems = suite.flatMap((file) => {
    const tests = files.filter(({ name }) => name === file).flatMap((each) => each.assertionResults);
    if (tests.length === 0) return [`no test ran: ${file}`];
    return tests.filter((each) => each.status !== "passed").map((each) => `${each.status}: ${each.fullName}`);
  });
  // An unhandled error fails no test, and shows only in the exit status.
  expect({ status, problems }, `${output}\n${machine.consoleTail()}\n`).toEqual({ status: 0, problems: [] });
});
