import { deepEqual } from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { loadTask } from "../src/formats/load-task.js";
import { Proctor } from "../src/proctor.js";
import { type Cluster, query, startPostgres } from "../tests/support/postgres.js";
import type { Load } from "./queue-worker.js";

const WORKERS = 2;
const LOADS: Record<string, Load & { rollouts: number }> = {
  "Quick: a rollout's steps are written together": { slots: 8, spaced: false, seconds: 0, rollouts: 2000 },
  "Stepwise: each turn is a transaction": { slots: 8, spaced: true, seconds: 0, rollouts: 1000 },
  "Wide: stepwise, 1,000 at once, 30 s each": { slots: 500, spaced: true, seconds: 30, rollouts: 2000 },
};
const near = (path: string) => fileURLToPath(new URL(path, import.meta.url));

/** Milliseconds of CPU that a process and its children, living or ended, have used. */
function cpuOf(pid: number | undefined): number {
  const read = (file: string) => readFileSync(`/proc/${pid}/${file}`, "utf8");
  try {
    const ticks = read("stat").split(") ").at(-1)?.split(" ").slice(11, 15) ?? [];
    const children = read(`task/${pid}/children`).split(" ").filter(Boolean);
    return [...ticks.map((count) => 10 * Number(count)), ...children.map(Number).map(cpuOf)].reduce(
      (sum, each) => sum + each,
    );
  } catch {
    // It has just ended.
    return 0;
  }
}

/** The yardstick: commits a second, each of one small row, with as many clients as the workers have connections. */
async function bareCommits(url: string): Promise<number> {
  await query(url, "create table bare (id serial primary key, value text)");
  const pool = new pg.Pool({ connectionString: url, max: 5 * WORKERS });
  const [seconds, start] = [3, performance.now()];
  let count = 0;
  const insert = async () => {
    for (; performance.now() - start < seconds * 1000; count++)
      await pool.query("insert into bare (value) values ('x')");
  };
  await Promise.all(Array.from({ length: 5 * WORKERS }, insert)).finally(() => pool.end());
  return count / seconds;
}

async function startWorker(url: string, load: Load): Promise<AsyncDisposable & { pid?: number }> {
  const child = fork(near("queue-worker.ts"));
  const exited = once(child, "exit");
  child.send(JSON.stringify({ ...load, url }));
  await Promise.race([
    once(child, "message"),
    exited.then(() => Promise.reject(new Error("A worker failed."))),
  ]);
  return {
    pid: child.pid,
    [Symbol.asyncDispose]: async () => {
      if (child.connected) child.disconnect();
      await exited;
    },
  };
}

async function carry(cluster: Cluster, { rollouts, ...load }: Load & { rollouts: number }): Promise<string> {
  const url = await cluster.database();
  const bare = await bareCommits(url);
  await using proctor = await Proctor.open({ databaseUrl: url, engine: false });
  await using first = await startWorker(url, load);
  await using second = await startWorker(url, load);
  const tasks = [await loadTask(near("../template"))];
  const used = async () => {
    const [{ bytes } = {}] = await query(url, "select pg_database_size(current_database()) as bytes");
    const [postgres, workers] = [cpuOf(cluster.pid()), cpuOf(first.pid) + cpuOf(second.pid)];
    return { ms: performance.now(), postgres, workers, bytes: Number(bytes) };
  };
  const before = await used();
  const { summary } = await proctor.run({ tasks, agent: "none", repeat: rollouts });
  const after = await used();

  const results = "select count(*)::int as count from proctor.events where type = 'dispatch.completed'";
  deepEqual([summary.scored, await query(url, results)], [rollouts, [{ count: rollouts }]]);
  const each = (name: keyof typeof before) => (after[name] - before[name]) / rollouts;
  const rate = 1000 / each("ms");
  return [
    `${rate.toFixed(1)} a second, beside ${bare.toFixed(0)} bare commits: ${(bare / rate).toFixed(0)} to one`,
    `CPU for each: Postgres ${each("postgres").toFixed(1)} ms, the workers ${each("workers").toFixed(1)} ms`,
    `${(each("bytes") / 1024).toFixed(0)} KiB stored`,
  ].join("; ");
}

/** What a fleet's queue and store carry when rollouts start no container. It has no target. */
export async function benchQueue(): Promise<boolean> {
  await using cluster = await startPostgres();
  for (const [name, load] of Object.entries(LOADS)) console.log(`${name}\n  ${await carry(cluster, load)}`);
  return true;
}
