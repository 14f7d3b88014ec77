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
import { installPeer, PEERS, type Peer } from "./install-peers.js";
import { verdict } from "./verdict.js";

const TARGET = 50;
/** Harbor's trials mostly wait, so a lower concurrency would be unfair to it. */
export const CONCURRENCY = 16;
/** How many more rollouts the long run has than the short one. They take each contender about a minute. */
const MORE = { harbor: 3 * CONCURRENCY, proctor: 150 * CONCURRENCY };
const TASK = packagePath("bench/harbor/task");

/** Runs the task's solution so many times in one command, which stores into `folder`. Returns the scores. */
export type Runner = (rollouts: number, folder: string) => Promise<unknown[]>;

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

/** The trials in a job's folder. The `reward` of one that failed is its error. */
export async function trialsOf(job: string): Promise<{ task: string; folder: string; reward: unknown }[]> {
  const entries = (await readdir(job, { withFileTypes: true })).filter((entry) => entry.isDirectory());
  const trials = entries.map(async ({ name }) => {
    const trial = JSON.parse(await readFile(join(job, name, "result.json"), "utf8"));
    const reward = trial.exception_info?.exception_message ?? trial.verifier_result?.rewards?.reward;
    return { task: trial.task_name, folder: join(job, name), reward };
  });
  return Promise.all(trials);
}

export const onHarbor =
  (run: Peer, more: string[] = []): Runner =>
  async (rollouts, folder) => {
    await run("harbor", [
      ...["run", "--path", TASK, "--agent", "oracle", "--quiet", "--jobs-dir", folder, "--job-name", "job"],
      ...["--n-attempts", String(rollouts), "--n-concurrent", String(CONCURRENCY), ...more],
      ...["--extra-docker-compose", packagePath("bench/harbor/no-network.yaml")],
    ]);
    return (await trialsOf(join(folder, "job"))).map(({ reward }) => reward);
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
export async function measure(runner: Runner, more: number): Promise<{ rate: number; cells: string[] }> {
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
  const harbor = await measure(onHarbor(await installPeer(engine, "harbor")), MORE.harbor);
  const proctor = await measure(onProctor(), MORE.proctor);
  const ratio = proctor.rate / harbor.rate;
  console.log(
    table([
      [`${CONCURRENCY} at once`, "Short run", "Long run", "A second", "Ratio"],
      [`harbor run (${PEERS.harbor[0]})`, ...harbor.cells],
      ["proctor run", ...proctor.cells, ratio.toFixed(1)],
    ]),
  );
  return verdict(ratio >= TARGET, `at least ${TARGET}`);
}
