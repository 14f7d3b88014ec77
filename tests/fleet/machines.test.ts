import { text } from "node:stream/consumers";
import { afterAll, afterEach, expect, test } from "vitest";
import { openClient } from "../../src/engine/client.js";
import { findEngine } from "../../src/engine/discovery.js";
import { thisHost } from "../../src/engine/host.js";
import { OwnEngine } from "../../src/engine/own-engine.js";
import { holderImage } from "../../src/image/holder-image.js";
import { cli, startCli } from "../support/cli.js";
import { sandboxesOf } from "../support/containers.js";
import { openCluster, openHead, soon } from "../support/fleet.js";
import { folderOf, taskFolder, taskOf } from "../support/folders.js";
import { closedGate } from "../support/gate.js";
import { query } from "../support/postgres.js";

// Each worker is a process with an engine and folders of its own. They share nothing but Postgres.

const cluster = await openCluster();
const home = folderOf();
const own = new OwnEngine({ ...thisHost(), env: { ...process.env, PROCTOR_HOME: home } });
afterAll(() => own.stop());
const engines = { a: await findEngine(thisHost(), () => {}), b: await own.start() };
const dockers = {
  a: (await openClient(engines.a.info)).docker,
  b: (await openClient(engines.b.info)).docker,
};
for (const name of ["proctor/base:latest", (await holderImage({ engine: engines.a, log() {} })).name])
  await text(await dockers.b.loadImage(await dockers.a.getImage(name).get()));

const started = [];
afterEach(async () => {
  for (const { child, ended } of started.splice(0)) {
    child.kill("SIGKILL");
    await ended;
  }
});

async function startWorker(name: "a" | "b", PROCTOR_DATABASE_URL: string, ...flags: string[]) {
  const env = {
    PROCTOR_DATABASE_URL,
    DOCKER_HOST: engines[name].info.host,
    ...(name === "b" && { PROCTOR_HOME: home }),
  };
  const worker = startCli(["worker", "--json", "--name", name, "--concurrency", "2", ...flags], { env });
  started.push(worker);
  await soon(() => worker.output.stdout || worker.child.exitCode).toBeTruthy();
  const containers = () => sandboxesOf(dockers[name], worker.child.pid);
  return { ...worker, ...JSON.parse(worker.output.stdout || worker.output.stderr), containers };
}

/** The ids of the rollouts that have started on a worker, or been finished by it. */
const seenOn = async ({ store }, run, { id }, type) =>
  (await store.trace.of(run))
    .filter((event) => event.type === `dispatch.${type}` && event.data.worker === id)
    .map(({ data }) => data.rollout);

test("a run gets one result for each rollout through kill -9, a pause beyond the lease and a crash of Postgres", {
  timeout: 600_000,
}, async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  const lease = ["--lease", "4"];
  let [a, b] = await Promise.all([startWorker("a", url, ...lease), startWorker("b", url, ...lease)]);
  expect((await dockers.a.info()).DockerRootDir).not.toBe((await dockers.b.info()).DockerRootDir);
  const gate = await closedGate();
  const task = await taskOf(
    {
      environment: { network: gate.network },
      grader: {
        command: 'cat "$PROCTOR_PRIVATE/tens" value.txt | tr -d "\\n" > "$PROCTOR_RESULT"',
        private: ["tens"],
      },
    },
    { tens: "4" },
  );
  const repeat = 40;
  const id = await head.runs.submit({
    tasks: [task],
    agent: { command: `${gate.wait} && echo 2 > value.txt` },
    repeat,
    reuse: true,
    retries: 0,
  });
  const finishedBy = (worker) => seenOn(head, id, worker, "completed");
  const heldBy = async (worker) =>
    (
      await query(url, `select id from proctor.rollouts where status = 'running' and worker = '${worker.id}'`)
    ).map(({ id }) => id);
  /** Signals a worker in the middle of its two rollouts, and lets the other go on until it has finished one of those. */
  const handOver = async (from, signal: NodeJS.Signals, to) => {
    await soon(gate.waiting).toBe(4);
    const held = await heldBy(from);
    expect(held).toHaveLength(2);
    from.child.kill(signal);
    // No rollout ends before the lease does, so the run cannot finish meanwhile.
    await soon(() => query(url, "select id from bullmq.job where state = 'active'")).toHaveLength(2);
    while (!(await finishedBy(to)).some((id) => held.includes(id))) {
      gate.release();
      await soon(gate.waiting).toBe(2);
    }
  };
  // Each worker first finishes some rollouts of its own.
  await soon(gate.waiting).toBe(4);
  gate.release();
  for (const worker of [a, b]) await soon(() => finishedBy(worker)).not.toEqual([]);

  const killed = a;
  await handOver(a, "SIGKILL", b);
  a = await startWorker("a", url, ...lease);

  await handOver(b, "SIGSTOP", a);
  // A worker renews its own lease and those of its jobs on separate timers, so they run out a moment apart.
  await soon(async () => (await head.store.workers.find(b.id)).status).toBe("lost");
  b.child.kill("SIGCONT");
  await soon(() => b.output.stderr).toContain("its work here is dropped");

  await soon(gate.waiting).toBe(4);
  expect(await heldBy(b)).not.toEqual([]);
  const before = (await head.store.runs.rollouts(id, { limit: repeat, status: "success" })).items;
  expect(before.length).toBeLessThan(repeat - 4);
  await cluster.stop();
  gate.open();
  for (const worker of [a, b]) await soon(() => worker.output.stderr).toContain("Waiting for it");
  await cluster.start();

  const { status, rollouts } = await head.runs.result(id);
  expect([status, rollouts.map(({ score }) => score)]).toEqual(["finished", Array(repeat).fill(42)]);
  expect(rollouts).toEqual(expect.arrayContaining(before));
  const results = (await Promise.all([killed, a, b].map(finishedBy))).flat();
  expect(results.sort()).toEqual(rollouts.map(({ id }) => id).sort());
  expect([a, b].map(({ child }) => child.exitCode)).toEqual([null, null]);
  expect(b.output.stderr).not.toContain("Sandboxes start through the engine");
  await soon(() => query(url, "select id from bullmq.job")).toEqual([]);
  await soon(killed.containers).toEqual([]);
});

test("SIGTERM lets a worker finish what it has and take no more, and a second gives it back", async () => {
  const url = await cluster.database();
  await using head = await openHead(url);
  const gate = await closedGate();
  const tasks = [await taskOf({ environment: { network: gate.network } })];
  const statuses = async (id) => (await head.store.runs.briefs(id)).map(({ status }) => status).join();
  const first = await startWorker("a", url, "--metrics-port", "0");
  const id = await head.runs.submit({ tasks, agent: { command: gate.wait }, repeat: 3 });
  await soon(() => statuses(id)).toBe("running,running,queued");
  expect(await (await fetch(`${first.metricsUrl}/metrics`)).text()).toMatch(/^proctor_rollouts_queued 1$/m);
  first.child.kill("SIGTERM");
  await soon(async () => (await head.store.workers.find(first.id))?.status).toBe("draining");
  gate.open();
  expect([(await first.ended).code, await statuses(id), await head.store.workers.list()]).toEqual([
    0,
    "success,success,queued",
    [],
  ]);
  await head.runs.cancel(id);

  const second = await startWorker("a", url);
  const long = await head.runs.submit({ tasks, agent: { command: "sleep 999" } });
  await soon(() => statuses(long)).toBe("running");
  second.child.kill("SIGTERM");
  await soon(() => second.output.stderr).toContain("Draining");
  second.child.kill("SIGTERM");
  expect([(await second.ended).code, await statuses(long)]).toEqual([0, "queued"]);
  await soon(second.containers).toEqual([]);
});

test("`proctor run` needs no engine in a fleet, and Ctrl-C ends its agent on the other machine", async () => {
  const env = { PROCTOR_DATABASE_URL: await cluster.database(), DOCKER_HOST: "unix:///absent" };
  const run = startCli(["run", taskFolder(), "--agent", "none", "--json"], { env });
  await soon(() => run.output.stderr).toContain("No worker is running");
  const worker = await startWorker("b", env.PROCTOR_DATABASE_URL);
  expect((await run.ended).json().rollouts).toMatchObject([{ score: 1 }]);
  expect((await cli(["log"], { env })).stdout).toContain("improved");

  await soon(worker.containers).toEqual([]);
  const endless = startCli(["run", taskFolder(), "--agent-command", "sleep 999", "--json"], { env });
  await soon(worker.containers).not.toEqual([]);
  endless.child.kill("SIGINT");
  expect((await endless.ended).json().status).toBe("cancelled");
  await soon(async () => (await worker.containers()).filter(({ role }) => role === "agent")).toEqual([]);
});
