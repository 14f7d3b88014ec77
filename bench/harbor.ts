import { deepEqual, ok } from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtemp, readdir, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { packagePath } from "../src/package-root.js";
import { secondsSince } from "./compare.js";
import { HARBOR_VERSION, installHarbor } from "./harbor-install.js";
import { verdict } from "./verdict.js";

const TARGET = 50;
/** Harbor's trials mostly wait, so a lower concurrency would be unfair to it. */
const CONCURRENCY = 16;
/** How many more rollouts the long run has than the short one. They take each contender about a minute. */
const MORE = { harbor: 3 * CONCURRENCY, proctor: 150 * CONCURRENCY };
const TASK = packagePath("bench/harbor/task");

/** Runs the task's solution so many times in one command, which stores into `folder`. Returns the scores. */
type Runner = (rollouts: number, folder: string) => Promise<unknown[]>;

export const onProctor =
  (...settings: string[]): Runner =>
  async (rollouts, folder) => {
    const args = [
      ...[packagePath("dist/cli/main.js"), "run", TASK, "--agent", "oracle", "--json"],
      ...["--repeat", String(rollouts), "--concurrency", String(CONCURRENCY)],
      ...["environment.network=none", "grader.network=none", ...settings].flatMap((each) => ["--set", each]),
    ];
    const options = { env: { ...process.env, PROCTOR_DATA: folder }, maxBuffer: Number.POSITIVE_INFINITY };
    const { stdout } = await promisify(execFile)(process.execPath, args, options);
    return (JSON.parse(stdout) as { rollouts: { score: number | null }[] }).rollouts.map(
      ({ score }) => score,
    );
  };

const onHarbor =
  (harbor: (args: string[]) => Promise<unknown>): Runner =>
  async (rollouts, folder) => {
    await harbor([
      ...["run", "--path", TASK, "--agent", "oracle", "--quiet", "--jobs-dir", folder, "--job-name", "job"],
      ...["--n-attempts", String(rollouts), "--n-concurrent", String(CONCURRENCY)],
      ...["--extra-docker-compose", packagePath("bench/harbor/no-network.yaml")],
    ]);
    const entries = await readdir(join(folder, "job"), { withFileTypes: true });
    const rewards = entries
      .filter((entry) => entry.isDirectory())
      .map(async ({ name }) => {
        const trial = JSON.parse(await readFile(join(folder, "job", name, "result.json"), "utf8"));
        return trial.exception_info?.exception_message ?? trial.verifier_result?.rewards?.reward;
      });
    return Promise.all(rewards);
  };

export async function secondsFor(runner: Runner, rollouts: number): Promise<number> {
  const folder = await mkdtemp(join(tmpdir(), "proctor-bench-"));
  try {
    const start = performance.now();
    deepEqual(await runner(rollouts, folder), Array(rollouts).fill(1));
    return secondsSince(start);
  } finally {
    await rm(folder, { recursive: true });
  }
}

/**
 * Start-up is left out in the same way for both contenders. One untimed rollout builds images and fills caches. Then a
 * short and a long run are timed as whole commands, and the rate is the extra rollouts over the extra seconds.
 */
async function measure(runner: Runner, more: number): Promise<{ rate: number; cells: string[] }> {
  await secondsFor(runner, 1);
  const [short, long] = [await secondsFor(runner, CONCURRENCY), await secondsFor(runner, CONCURRENCY + more)];
  ok(long > short, "The long run was no slower than the short one. Run this again on an idle machine.");
  const rate = more / (long - short);
  return {
    rate,
    cells: [
      `${CONCURRENCY} in ${short.toFixed(1)} s`,
      `${CONCURRENCY + more} in ${long.toFixed(1)} s`,
      rate.toFixed(2),
    ],
  };
}

/** Rollouts a second of one small Harbor task with its own solution, under `proctor run` and under `harbor run`. */
export async function benchHarbor(engine: Engine): Promise<boolean> {
  const harbor = await measure(onHarbor(await installHarbor(engine)), MORE.harbor);
  const proctor = await measure(onProctor(), MORE.proctor);
  const ratio = proctor.rate / harbor.rate;
  console.log(
    table([
      [`${CONCURRENCY} at once`, "Short run", "Long run", "A second", "Ratio"],
      [`harbor run (${HARBOR_VERSION})`, ...harbor.cells],
      ["proctor run", ...proctor.cells, ratio.toFixed(1)],
    ]),
  );
  return verdict(ratio >= TARGET, `at least ${TARGET}`);
}
