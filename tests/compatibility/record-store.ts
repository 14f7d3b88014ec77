// Has a built checkout write a store, and saves it with that checkout's own report of what it holds.
// Usage: npx tsx tests/compatibility/record-store.ts CHECKOUT RELEASE [postgres]

import { deepEqual, equal } from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { startPostgres } from "../support/postgres.js";
import { importFrom, THIS_CHECKOUT } from "./checkout.js";
import { fillStore } from "./stores/fill.js";
import { type Database, type Fixture, writeFixture } from "./stores/fixtures.js";
import { answerTo, filesOf, INTERRUPTED, outcomeOf, type Report } from "./stores/report.js";
import { TASKS } from "./tasks.js";

const [path, release, database = "sqlite"] = process.argv.slice(2);
if (!release || !["sqlite", "postgres"].includes(database))
  throw new Error("Give the path of a built checkout, the name of its release, and optionally `postgres`.");
const checkout = realpathSync(path);
const library = await importFrom(checkout, "dist/index.js");
// Fleets came with the second schema, as did named tokens, services and Harbor's format.
const schema = library.work ? 2 : 1;
const names = Object.keys(TASKS).filter((name) => (TASKS[name].since ?? 1) <= schema);
// The first two finish before the kill, so they come again at the end.
const order = [...names, ...names.slice(0, 2)];

function interruptRun(options: object, scratch: string): void {
  const script = fileURLToPath(new URL("stores/interrupt.ts", import.meta.url));
  const args = ["--import", "tsx", script, JSON.stringify({ checkout, scratch, options, names: order })];
  const { signal } = spawnSync(process.execPath, args, { cwd: THIS_CHECKOUT, stdio: "inherit" });
  equal(signal, "SIGKILL", "The run ended before it could be interrupted.");
}

/** The store as the kill left it, with its write-ahead log. */
function copyStore({ data, databaseUrl }: { data: string; databaseUrl?: string }): Fixture {
  if (!databaseUrl) {
    const files = readdirSync(data).filter((name) => /\.db(-wal)?$/.test(name));
    return Object.fromEntries(files.map((name) => [name, readFileSync(join(data, name))]));
  }
  const dump = execFileSync("pg_dump", ["--inserts", "--no-owner", databaseUrl], { maxBuffer: 2 ** 28 });
  // The tests restore it without psql, and on any version of Postgres.
  const portable = String(dump).replace(/^(\\(un)?restrict |SET transaction_timeout |-- Dumped ).*\n/gm, "");
  return { "dump.sql": Buffer.from(portable) };
}

async function readEverything(proctor, tokens: Report["tokens"], uploads: string[]) {
  // The first release's server has no option to leave interrupted runs alone.
  proctor.runs.adopt = async () => {};
  await using server = await library.serve(proctor, { port: 0, token: tokens.admin, adopt: false });
  const report = { answers: {}, shared: {}, trees: {} };
  const noteTrees = async (...trees: string[]) => {
    for (const tree of trees.filter(Boolean)) report.trees[tree] = await filesOf(proctor.store, tree);
  };

  for (const [caller, token] of Object.entries(tokens)) {
    report.answers[caller] = {};
    const get = async (path: string) => {
      report.answers[caller][path] = await answerTo(server.url, token, path);
      return report.answers[caller][path];
    };
    for (const path of ["environments", "leaderboard", "runs/team", ...uploads.map((id) => `tasks/${id}`)])
      await get(path);
    if (schema >= 2) await get("tokens");
    for (const { id, finishedAt } of (await get("runs")).items ?? []) {
      await get(`runs/${id}`);
      if (finishedAt) await get(`runs/${id}/events`);
      if (schema >= 2) for (const format of ["jsonl", "csv"]) await get(`runs/${id}/export?format=${format}`);
      for (const rollout of (await get(`runs/${id}/rollouts`)).items)
        for (const end of ["", "/trace?limit=1000", "/trajectory"]) await get(`rollouts/${rollout.id}${end}`);
    }
    for (const { id, team, submission, originals, logs } of (await get("attempts?limit=1000")).items ?? []) {
      for (const name of (await get(`attempts/${id}`)).logNames) await get(`attempts/${id}/log?name=${name}`);
      report.shared[team] = await proctor.store.sharedItems(team);
      await noteTrees(submission, originals, logs, ...report.shared[team].map(({ tree }) => tree));
    }
  }
  return report;
}

const scratch = mkdtempSync(join(tmpdir(), "proctor-record-"));
try {
  await using cluster = database === "postgres" ? await startPostgres() : undefined;
  const options = { data: join(scratch, "data"), databaseUrl: (await cluster?.database()) ?? "" };
  const { tokens, uploads, request } = await fillStore(library, options, scratch, schema);
  interruptRun(options, scratch);
  const files = copyStore(options);

  await using proctor = await library.Proctor.open(options);
  const found = await readEverything(proctor, tokens, uploads);
  await using _worker = cluster && (await library.work(proctor));
  const { rollouts } = await (cluster ? proctor.runs.result(INTERRUPTED) : proctor.resume(INTERRUPTED));
  deepEqual(
    rollouts.map(({ task, score, error, log }) => [task, score ?? `${error.message} ${log}`]),
    order.map((name) => [name, TASKS[name].score]),
  );
  const report: Report = { ...found, tokens, request, resumed: rollouts.map(outcomeOf) };
  writeFixture(release, database as Database, {
    ...files,
    "report.json": Buffer.from(JSON.stringify(report)),
  });
} finally {
  process.chdir(THIS_CHECKOUT);
  rmSync(scratch, { recursive: true, force: true });
}
