import { afterAll, describe, expect, test } from "vitest";
import { loadTask, Proctor } from "../../src/index.js";
import { openProctor } from "../support/control-plane.js";
import { openCluster, openHead, soon, startWorker } from "../support/fleet.js";
import { folderOf, taskOf } from "../support/folders.js";
import { closedGate } from "../support/gate.js";
import { bash, providerServer } from "../support/provider-server.js";
import { rowsFolder } from "../support/rows.js";

// One suite, which the queue of one process and a fleet's both pass.

const cluster = await openCluster();
const provider = await providerServer();
const { containersOf } = await openProctor();
const tasks = [await taskOf({ environment: { reuse: true } })];

const QUEUES = {
  "one process": async () => [await Proctor.open({ data: folderOf() })],
  "a fleet": async () => {
    const url = await cluster.database();
    return [
      await openHead(url),
      await startWorker(url, { concurrency: 2 }),
      await startWorker(url, { concurrency: 2 }),
    ];
  },
};

describe.each(Object.keys(QUEUES))("%s", async (kind) => {
  const parts = await QUEUES[kind]();
  afterAll(() => Promise.all(parts.map((part) => part.close())));
  const [proctor] = parts;
  const { runs, store } = proctor;
  const rolloutsOf = async (id, status) => (await store.runs.rollouts(id, { limit: 1000, status })).items;
  const statuses = ({ rollouts }) => rollouts.map(({ status }) => status).join();

  test("rows are played, paused for credit, retried, regraded and compared", async () => {
    const broken = await loadTask(rowsFolder({ grader: { checks: [{ contains: "never" }] } }));
    provider.play({ error: "Your credit balance is too low." });
    const agent = { model: "claude-rows", retries: 0 };
    const { id, status } = await proctor.run({
      tasks: [broken],
      agent,
      variants: { n: [1, 2] },
      concurrency: 1,
    });
    expect(status).toBe("interrupted");
    provider.script = ({ text }) => (text.includes("2+2") ? { error: "No." } : { text: "4" });
    expect(statuses(await proctor.resume(id))).toBe("success,success,failed,failed,success,success");
    provider.play({ text: "4" });
    await proctor.resume(id, { retryFailed: true });
    const regraded = await proctor.regrade(id, { tasks: [await loadTask(rowsFolder())] });
    expect([regraded.rollouts.map(({ score }) => score), provider.requests.length]).toEqual([
      [0, 0, 1, 1, 0, 0],
      2,
    ]);
    expect((await proctor.trajectory(regraded.rollouts[2].id)).steps).toMatchObject([
      { text: "What is 2+2?" },
      { text: "4" },
    ]);
    expect((await runs.compare(id, regraded.id)).difference).toBeCloseTo(1 / 3);
  });

  test("each task, variant and repeat gets one result, which watchers hear once", async () => {
    const heard = [];
    const { id, status, rollouts } = await proctor.run({
      tasks: [tasks[0], await taskOf({ environment: { reuse: true }, grader: { command: "exit 1" } })],
      agent: { command: "echo $PROCTOR_VARIANT | tr -dc 0-9 > value.txt" },
      ...{ variants: { n: [0, 2] }, repeat: 2, onRollout: (rollout) => heard.push(rollout) },
    });
    expect([status, rollouts.map(({ score }) => score)]).toEqual([
      "finished",
      [0, 0, 2, 2, null, null, null, null],
    ]);
    expect(rollouts[7]).toMatchObject({ status: "failed", tries: 1, error: { blame: "grader" } });
    const byId = (a, b) => a.id.localeCompare(b.id);
    expect(heard.filter(({ status }) => status !== "running").sort(byId)).toEqual(rollouts.toSorted(byId));
    const types = (await store.trace.of(id)).map(({ type }) => type.replace("dispatch.", ""));
    const count = (type) => types.filter((each) => each === type).length;
    expect([["request.created", "decision.made", "scheduled", "completed"].map(count), types.at(-1)]).toEqual(
      [[1, 4, 8, 8], "finished"],
    );
    const attempt = await store.attempts.find(rollouts[2].attempt);
    expect(await store.trees.get(attempt.submission)).toMatchObject([{ path: "value.txt" }]);
  });

  test("no more rollouts are under way than the run's concurrency", async () => {
    const gate = await closedGate();
    const id = await runs.submit({
      tasks: [await taskOf({ environment: { reuse: true, network: gate.network } })],
      agent: { command: gate.wait },
      repeat: 7,
      concurrency: 2,
    });
    for (const waiting of [2, 2, 2, 1]) {
      await soon(gate.waiting).toBe(waiting);
      gate.release();
    }
    await runs.result(id);
    let [now, most] = [0, 0];
    for (const { type } of await store.trace.of(id)) {
      now += { "dispatch.scheduled": 1, "dispatch.completed": -1 }[type] ?? 0;
      most = Math.max(most, now);
    }
    expect(most).toBe(2);
  });

  test("a team is played whole and at once, though it is larger than the concurrency", async () => {
    const task = await taskOf({ environment: { reuse: true }, agents: { count: 3 } });
    const { rollouts } = await proctor.run({ tasks: [task], agent: "none", repeat: 2, concurrency: 2 });
    const teams = [rollouts[0].team, rollouts[3].team];
    expect(new Set(teams).size).toBe(2);
    expect(rollouts).toMatchObject(
      teams.flatMap((team) => [1, 2, 3].map((n) => ({ team, agentName: `agent-${n}`, score: 1 }))),
    );
  });

  test("cancel ends a running agent's container, and resume plays only what has no result", async () => {
    provider.play({ text: "Done." }, bash("sleep 999"));
    const earlier = new Set((await containersOf()).map(({ id }) => id));
    const id = await runs.submit({ tasks: [await taskOf()], agent: "claude-x", repeat: 3, concurrency: 1 });
    await soon(() => provider.requests).toHaveLength(2);
    // A worker keeps a spare container for a while, so the agent's is known by its command.
    const sleeping = async () =>
      (await containersOf()).find(({ processes }) => processes.includes("sleep 999"))?.id;
    await soon(sleeping).toBeDefined();
    const container = await sleeping();
    await runs.cancel(id);
    const cancelled = await runs.result(id);
    expect([cancelled.status, statuses(cancelled)]).toEqual(["cancelled", "success,cancelled,cancelled"]);
    await soon(() => parts.map((part) => (part.proctor ?? part).runs.count("running"))).toEqual(
      parts.map(() => 0),
    );
    await soon(async () => (await containersOf()).map(({ id }) => id)).not.toContain(container);
    const live = async () =>
      (await containersOf()).filter(({ id, role }) => !earlier.has(id) && role === "agent");
    await soon(live).toEqual([]);

    provider.play({ text: "Done." });
    const resumed = await proctor.resume(id);
    expect([statuses(resumed), resumed.rollouts[0], provider.requests.length]).toEqual([
      "success,success,success",
      cancelled.rollouts[0],
      2,
    ]);
  });

  test("aborting the signal cancels the run", async () => {
    const stop = new AbortController();
    const run = await proctor.run({
      tasks,
      agent: { command: "sleep 99" },
      signal: stop.signal,
      onRollout: () => stop.abort(),
    });
    expect([run.status, statuses(run)]).toEqual(["cancelled", "cancelled"]);
  });

  test("a run starts nothing once its tokens are spent, and ends all at its time limit", async () => {
    provider.play({ text: "Done." });
    const run = (more) => proctor.run({ tasks, repeat: 3, concurrency: 1, ...more });
    const spent = await run({ agent: "claude-x", maxTokens: 20 });
    expect(statuses(spent)).toBe("success,success,blocked");
    expect((await store.trace.of(spent.id)).at(-1).data.error.code).toBe("budget_spent");
    expect(statuses(await run({ agent: { command: "sleep 99" }, timeout: 1 }))).toBe(
      "blocked,blocked,blocked",
    );
  });

  test("input reaches the rollout that waits for it", async () => {
    provider.play({ calls: [["ask", {}]] }, { text: "Done." });
    const id = await runs.submit({ tasks, agent: { model: "claude-x", tools: [{ name: "ask" }] } });
    await soon(() => rolloutsOf(id, "need_input")).toHaveLength(1);
    const [{ id: rollout, pending }] = await rolloutsOf(id);
    await expect(runs.supply(rollout, [{ id: "other", result: "" }])).rejects.toThrow("No call other");
    await runs.supply(rollout, [{ id: pending[0].id, result: "Forty-two." }]);
    expect(statuses(await runs.result(id))).toBe("success");
    expect((await proctor.trajectory(rollout)).steps).toContainEqual(
      expect.objectContaining({ role: "tool", text: "Forty-two." }),
    );
    await expect(runs.supply(rollout, [{ id: pending[0].id, result: "" }])).rejects.toThrow("is success");
  });

  test("a fault of the infrastructure is tried again as often as the run allows, and is never a score", async () => {
    provider.play(503);
    const { rollouts } = await proctor.run({ tasks, agent: { model: "claude-x", retries: 0 }, retries: 1 });
    expect(rollouts).toMatchObject([
      { status: "failed", score: null, tries: 2, error: { blame: "infrastructure" } },
    ]);
  });

  test("a small run is not kept waiting by a large one", async () => {
    const large = await runs.submit({ tasks, agent: "none", repeat: 5000 });
    await soon(async () => (await runs.state(large)).summary.scored).toBeGreaterThan(0);
    expect((await proctor.run({ tasks, agent: "none", repeat: 4 })).summary.scored).toBe(4);
    expect(await runs.waiting()).toBeGreaterThan(4000);
    await runs.cancel(large);
    await runs.result(large);
    expect(await runs.waiting()).toBe(0);
  });
});
