import { describe, expect, test } from "vitest";
import { Proctor, serve, textOf, work } from "../../src/index.js";
import { apiAt, newClient } from "../support/api.js";
import { openCluster } from "../support/fleet.js";
import { folderOf } from "../support/folders.js";
import { query } from "../support/postgres.js";
import { readFixture, recordedStores } from "./stores/fixtures.js";
import { answerTo, filesOf, INTERRUPTED, outcomeOf, type Report } from "./stores/report.js";

const cluster = await openCluster();

describe.each(recordedStores())("a store that %s wrote in %s", (release, database) => {
  const { "report.json": json, "dump.sql": dump, ...files } = readFixture(release, database);
  const report: Report = JSON.parse(String(json));

  /** Opens a fresh copy. In a fleet, `withWorker` is what resumes the interrupted run. */
  async function openCopy({ withWorker = false } = {}) {
    const databaseUrl = dump ? await cluster.database() : "";
    if (dump) await query(databaseUrl, String(dump));
    const proctor = await Proctor.open({ data: folderOf(files), databaseUrl });
    const server = await serve(proctor, { port: 0, token: report.tokens.admin, adopt: false });
    const worker = dump && withWorker ? await work(proctor) : undefined;
    const close = async () => {
      for (const each of [server, worker, proctor]) await each?.close();
    };
    return { proctor, url: server.url, [Symbol.asyncDispose]: close };
  }

  test("gives each caller the same runs, rollouts, traces, attempts, logs, tasks and tokens", async () => {
    await using copy = await openCopy();
    for (const [caller, answers] of Object.entries(report.answers))
      for (const [path, answer] of Object.entries(answers)) {
        const today = await answerTo(copy.url, report.tokens[caller], path);
        expect.soft(today, `GET /v1/${path} as ${caller}`).toMatchObject(answer);
      }
  });

  test("has the same notes and skills, and every file of those and of its submissions", async () => {
    await using copy = await openCopy();
    const { store } = copy.proctor;
    for (const [team, items] of Object.entries(report.shared))
      expect(await store.sharedItems(team)).toMatchObject(items);
    for (const [tree, entries] of Object.entries(report.trees))
      expect(await filesOf(store, tree)).toMatchObject(entries);
  });

  test("resumes its interrupted run to the same results, and replays no finished rollout", async () => {
    await using copy = await openCopy({ withWorker: true });
    const { proctor, url } = copy;
    const { status, rollouts } = await (dump
      ? proctor.runs.result(INTERRUPTED)
      : proctor.resume(INTERRUPTED));
    // A release from before sealing graded a whole system with no isolation.
    const expected = report.resumed.map((outcome, index) =>
      rollouts[index].mode === "sealed" && outcome.isolation === "none"
        ? { ...outcome, isolation: "sealed" }
        : outcome,
    );
    expect(rollouts.map(outcomeOf)).toMatchObject(expected);
    expect(status).toBe("finished");

    const { admin } = report.answers;
    const finished = admin[`runs/${INTERRUPTED}/rollouts`].items.filter(({ status }) => status === "success");
    expect(finished).toHaveLength(2);
    for (const path of finished.flatMap(({ id }) => [`rollouts/${id}`, `rollouts/${id}/trace?limit=1000`]))
      expect(await answerTo(url, report.tokens.admin, path)).toMatchObject(admin[path]);
    const attempts = await answerTo(url, report.tokens.admin, `attempts?run=${INTERRUPTED}&limit=1000`);
    for (const { id, attempt } of finished)
      expect(attempts.items.filter(({ subject }) => subject === id)).toMatchObject([{ id: attempt }]);
  });

  test("still honours its idempotency key, and runs its uploaded task and its published environment", async () => {
    await using copy = await openCopy();
    const api = apiAt(copy.url, report.tokens.admin);
    expect(await api.post("runs", report.request)).toEqual({ id: "uploaded" });

    // Otherwise a worker would play the interrupted run first.
    await copy.proctor.runs.cancel(INTERRUPTED);
    await using _worker = dump ? await work(copy.proctor) : undefined;
    const { id } = await api.post("runs", { tasks: report.request.tasks, agent: "oracle" });
    const [{ taskId, score }] = report.answers.admin["runs/uploaded/rollouts"].items;
    expect((await copy.proctor.runs.result(id)).rollouts).toMatchObject([{ taskId, score }]);

    const bridge = await api.post("bridges", { environment: "counter" });
    const client = newClient();
    await client.connect(api.mcp(`bridges/${bridge.id}`));
    expect(textOf(await client.callTool({ name: "count", arguments: {} }))).toBe('{"reward": 0.01}');
    await client.close();
    await api.send("DELETE", `bridges/${bridge.id}`);
  });
});
