import { execFileSync } from "node:child_process";
import { expect, onTestFinished, test } from "vitest";
import { LIMITS } from "../../src/index.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { taskFolder } from "../support/folders.js";
import { bash, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor, containersOf } = await openProctor();
const api = await openApi(proctor);
const tasks = [(await api.post("tasks", execFileSync("tar", ["-c", "-C", taskFolder(), "."]))).id];
const eventsOf = async (id: string, headers = {}) =>
  [
    ...(await (await api.send("GET", `runs/${id}/events`, undefined, headers)).text()).matchAll(
      /event: (.*)\ndata: (.*)\nid: (.*)/g,
    ),
  ].map(([, type, data, id]) => ({ type, id, ...JSON.parse(data) }));

test("a run multiplies tasks, variants and repeats into groups, and its events can be followed and resumed", async () => {
  const command = "echo $PROCTOR_VARIANT | tr -dc 0-9 > value.txt";
  const { id } = await api.post("runs", {
    tasks,
    agent: { command },
    variants: { n: [0, 2] },
    repeat: 2,
    reuse: true,
  });
  const events = await eventsOf(id);
  const count = (type) => events.filter((event) => event.type === `dispatch.${type}`).length;
  expect(["request.created", "decision.made", "scheduled", "completed", "finished"].map(count)).toEqual([
    1, 2, 4, 4, 1,
  ]);
  expect(await eventsOf(id, { "last-event-id": events[4].id })).toEqual(events.slice(5));

  const { status, summary } = await api.get(`runs/${id}`);
  expect([status, summary.tasks]).toMatchObject([
    "finished",
    [
      { variant: { n: 0 }, mean: 0, passAtK: { 2: 0 } },
      { variant: { n: 2 }, mean: 2, passAtK: { 2: 1 } },
    ],
  ]);
  const first = await api.get(`runs/${id}/rollouts?limit=3`);
  const items = [...first.items, ...(await api.get(`runs/${id}/rollouts?cursor=${first.next}`)).items];
  expect(items.map(({ group }) => group)).toEqual(summary.tasks.flatMap(({ group }) => [group, group]));
  expect((await api.get("runs")).items[0]).toMatchObject({ id, status });
  expect(await (await fetch(`${api.url}/metrics`)).text()).toMatch(
    /^proctor_rollouts_total\{status="success",blame="none"\} 4$/m,
  );
  expect(await containersOf()).toEqual([]);
});

test("a reader that never reads holds up no run", async () => {
  const { id } = await api.post("runs", { tasks, agent: "none", repeat: 2 });
  const stalled = await api.send("GET", `runs/${id}/events`);
  expect((await proctor.runs.result(id)).summary.scored).toBe(2);
  await stalled.body.cancel();
});

test("an idempotency key gives one run however often it is sent, and is refused with another request", async () => {
  const send = async (repeat) =>
    (await api.send("POST", "runs", { tasks, agent: "none", repeat }, { "idempotency-key": "k" })).json();
  const ids = (await Promise.all([send(1), send(1), send(1)])).map(({ id }) => id);
  expect(ids).toEqual(Array(3).fill(ids[0]));
  expect((await send(2)).error.code).toBe("conflict");
  expect((await proctor.runs.result(ids[0])).rollouts).toHaveLength(1);
});

test("a full queue answers 429, and cancelling empties it", async () => {
  // Filling a queue of the real size would take minutes.
  const { queue } = LIMITS;
  LIMITS.queue = 20_000;
  onTestFinished(() => void Object.assign(LIMITS, { queue }));
  const run = { tasks, agent: { command: "sleep 99" }, repeat: LIMITS.queue / 2, concurrency: 1 };
  const ids = [(await api.post("runs", run)).id, (await api.post("runs", run)).id];
  const refused = await api.send("POST", "runs", { ...run, repeat: 9 });
  expect([refused.status, refused.headers.get("retry-after")]).toEqual([429, "1"]);
  for (const id of ids)
    expect(await api.post(`runs/${id}/cancel`)).toMatchObject({
      status: "cancelled",
      summary: { cancelled: run.repeat },
    });
  expect(await containersOf()).toEqual([]);
});

test.each([
  [{ agent: { model: "gpt-x", maxStep: 1 } }, 'agent has no field "maxStep"'],
  [{ agent: 3 }, "a name or a map"],
  [{ agent: "none", variants: { a: [] } }, "has no values"],
  [{ tasks: ["absent"] }, "no task absent"],
])("%j is refused", async (more, words) => {
  expect((await api.post("runs", { tasks, ...more })).error.message).toContain(words);
});

const asking = (more = {}) =>
  api.post("runs", { tasks, agent: { model: "claude-x", tools: [{ name: "ask" }], ...more } });

test("a call of a tool that is only a schema waits for its result, and the rollout goes on", async () => {
  provider.play(
    {
      calls: [
        ["ask", { q: 1 }],
        ["ask", { q: 2 }],
      ],
    },
    bash("echo 6 > value.txt"),
    { text: "Done." },
  );
  const { id } = await asking();
  const waiting = async () => (await api.get(`runs/${id}/rollouts?status=need_input`)).items[0];
  await expect
    .poll(waiting, { timeout: 60_000 })
    .toMatchObject({ pending: [{ name: "ask", arguments: { q: 1 } }, { arguments: { q: 2 } }] });
  const { id: rollout, pending } = await waiting();
  const supply = (...results) => api.post(`rollouts/${rollout}/input`, { results });
  expect((await supply({ id: pending[0].id, result: "lost" }, { id: "other", result: "" })).error.code).toBe(
    "conflict",
  );
  expect(await supply({ id: pending[1].id, result: "Second.", isError: true })).toMatchObject({
    status: "need_input",
    pending: [pending[0]],
  });
  await supply({ id: pending[0].id, result: "First." });
  expect((await proctor.runs.result(id)).rollouts).toMatchObject([{ status: "success", score: 6 }]);
  expect(provider.requests[1].text).toMatch(/First\..*Error: Second\./);
  expect((await api.get(`rollouts/${rollout}/trajectory`)).steps).toHaveLength(7);
  expect((await supply({ id: pending[0].id, result: "" })).error.message).toContain("is success");
});

test.each([{ inputTimeout: 0.2 }, { timeout: 1 }])(
  "a wait that outlasts %j blocks the rollout, with no score",
  async (limit) => {
    provider.play({ calls: [["ask", {}]] });
    expect((await proctor.runs.result((await asking(limit)).id)).rollouts).toMatchObject([
      { status: "blocked", score: null, tries: 1, error: { code: "input_timeout" } },
    ]);
  },
);
