import { expect, test, vi } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { MOST_DELIVERIES } from "../../src/fleet/job-loop.js";
import { Deliveries } from "../../src/fleet/jobs.js";
import { Agent, Proctor, work } from "../../src/index.js";
import { cli } from "../support/cli.js";
import { openCluster, openHead, soon, startWorker } from "../support/fleet.js";
import { folderOf, taskOf } from "../support/folders.js";
import { closedGate } from "../support/gate.js";
import { query } from "../support/postgres.js";

const cluster = await openCluster();
const tasks = [await taskOf()];

/** Asks until it is given one. */
async function take(deliveries: Deliveries) {
  for (let tries = 0; tries < 100; tries++) {
    const delivery = await deliveries.take();
    if (delivery) return delivery;
  }
  throw new Error("No job came.");
}

test("once BullMQ has taken a lease back, its holder writes nothing, even before another has the job", async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  const id = await head.runs.submit({ tasks, agent: "none" });
  const [rollout] = (await head.store.runs.rollouts(id, { limit: 1 })).items;
  const write = ({ owner, guard }, score) =>
    head.store
      .under({ owner, guard })
      .runs.update(id, { ...rollout, status: "success", score }, "dispatch.completed");

  const frozen = await Deliveries.open(head.store.postgres, "frozen", 0.5);
  const stale = await take(frozen);
  await frozen.close();
  const other = await Deliveries.open(head.store.postgres, "other", 2);
  await soon(() => query(url, "select state from bullmq.job")).toEqual([{ state: "waiting" }]);
  await expect(write(stale, 1)).rejects.toThrow("The lease ran out");
  const current = await take(other);
  await expect(write(stale, 1)).rejects.toThrow("The lease ran out");
  await write(current, 2);
  expect([current.count, stale.lost.aborted, (await head.store.runs.rollout(rollout.id)).score]).toEqual([
    2,
    true,
    2,
  ]);
  await other.close();
});

test("a run that was stored but never queued is run, as is one whose job has vanished", async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  await using _worker = await startWorker(url);
  vi.spyOn(head.fleet, "start").mockResolvedValueOnce(undefined);
  const unqueued = await head.runs.submit({ tasks, agent: "none" });
  vi.spyOn(head.fleet.feed.jobs, "add").mockResolvedValueOnce(undefined);
  const vanished = await head.runs.submit({ tasks, agent: "none" });
  for (const id of [unqueued, vanished]) expect((await head.runs.result(id)).summary.scored).toBe(1);
});

test("a rollout that no worker survives fails as the infrastructure's, with no score", async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  const id = await head.runs.submit({ tasks, agent: "none" });
  const deliveries = await Deliveries.open(head.store.postgres, "failing", 30);
  for (let count = 0; count < MOST_DELIVERIES; count++) await (await take(deliveries)).giveBack();
  await deliveries.close();
  await using _worker = await startWorker(url);
  expect((await head.runs.result(id)).rollouts).toMatchObject([
    { status: "failed", score: null, error: { code: "worker_lost", blame: "infrastructure" } },
  ]);
});

test("a worker that closes gives its rollout back, and it costs no retry", async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  await using first = await startWorker(url);
  const gate = await closedGate();
  const task = await taskOf({ environment: { network: gate.network } });
  const id = await head.runs.submit({ tasks: [task], agent: { command: gate.wait }, retries: 0 });
  await soon(gate.waiting).toBe(1);
  expect(first.proctor.runs.count("running")).toBe(1);
  await first.close();
  gate.open();
  expect([await head.runs.waiting(), await head.store.workers.list()]).toEqual([1, []]);
  await using _second = await startWorker(url);
  expect((await head.runs.result(id)).rollouts).toMatchObject([{ score: 1, tries: 2 }]);
});

test("a provider's key is needed on the worker alone, and its absence there is named", async () => {
  const url = await cluster.database();
  const host = { ...thisHost(), env: { ...process.env, ANTHROPIC_API_KEY: "", ANTHROPIC_BASE_URL: "" } };
  await using head = await openHead(url, { host });
  await using keyless = await Proctor.open({ host, data: folderOf(), databaseUrl: url });
  await using _worker = await work(keyless);
  expect((await head.run({ tasks, agent: "claude-x" })).rollouts).toMatchObject([
    {
      score: null,
      error: { blame: "infrastructure", message: expect.stringContaining("ANTHROPIC_API_KEY") },
    },
  ]);
});

test("what no worker could play is refused before it is stored", async () => {
  await using head = await openHead(await cluster.database());
  const agent = new (class extends Agent {
    getResponse = () => ({ text: "" });
  })();
  await expect(head.runs.submit({ tasks, agent })).rejects.toThrow("an object of this program");
  const secret = { ...tasks[0], secrets: { KEY: "a value of this machine" } };
  await expect(head.runs.submit({ tasks: [secret], agent: "none" })).rejects.toThrow(
    "this machine's variables",
  );
  expect((await head.store.runs.list({})).items).toEqual([]);
  expect(await cli(["worker"])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("PROCTOR_DATABASE_URL"),
  });
});
