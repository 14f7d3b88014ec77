import { setTimeout as sleep } from "node:timers/promises";
import { type SSEStreamingApi, streamSSE } from "hono/streaming";
import { z } from "zod";
import { AgentJson, type AgentSpec } from "../agent/spec.js";
import { Comparison } from "../dispatch/compare.js";
import { RegradeSettings } from "../dispatch/regrade.js";
import { Budget, RunSettings, type RunSpec } from "../dispatch/run-spec.js";
import { ListedRun, listed, RunState } from "../dispatch/run-state.js";
import { searchTranscripts } from "../dispatch/search-transcripts.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { Rollout } from "../store/records.js";
import type { Store } from "../store/store.js";
import type { Task } from "../task/task.js";
import { noSuch } from "./ownership.js";
import {
  type App,
  Cursor,
  idOf,
  json,
  NewestFirst,
  Paging,
  pageOf,
  idParams as params,
  route,
} from "./route.js";
import type { UploadedTasks } from "./uploaded-tasks.js";

const NewRun = z.strictObject({
  tasks: z.array(z.string().max(100)).min(1).max(LIMITS.dataset.tasks).describe("Ids of uploaded tasks."),
  // The dispatcher checks it, and can name the field that is wrong.
  agent: z.unknown().optional(),
  ...RunSettings.shape,
});
const Resuming = z.strictObject({
  ...Budget.shape,
  retryFailed: z
    .boolean()
    .optional()
    .describe("Also play again the rollouts whose failure was not the agent's."),
});
const Regrading = z.strictObject({
  tasks: NewRun.shape.tasks
    .optional()
    .describe("Ids of uploaded tasks, which are matched by name. The default is the run's own."),
  ...RegradeSettings.shape,
});
const StateQuery = z.object({
  tasks: z.coerce
    .number()
    .int()
    .min(0)
    .max(LIMITS.rolloutsPerRun)
    .optional()
    .describe("List only so many tasks. The totals stay the same."),
});
const SearchQuery = z.object({ q: z.string().min(1).max(500) });
const RolloutQuery = Paging.extend({ status: Rollout.shape.status.optional() });

/** Anywhere in an agent's settings or in the variants, however those are nested. */
function hasBaseUrl(value: unknown): boolean {
  if (nestsTooDeep(value))
    throw new ProctorError("too_large", `The request nests more than ${LIMITS.nesting} deep.`);
  const search = (each: unknown): boolean =>
    typeof each === "object" && each !== null && ("baseUrl" in each || Object.values(each).some(search));
  return search(value);
}

const POLL_MS = 100;
const KEEP_ALIVE_POLLS = 150;

/** Events are read from the store at the reader's own pace, so a slow one holds nothing up. */
async function follow(stream: SSEStreamingApi, store: Store, run: string, after: number): Promise<void> {
  for (let [last, idle] = [after, 0]; !stream.aborted; ) {
    const isOver = await store.runs.isOver(run);
    const events = await store.trace.of(run, { after: last, limit: 200 });
    for (const { id, type, at, data } of events)
      await stream.writeSSE({ id: String(id), event: type, data: JSON.stringify({ run, at, ...data }) });
    last = events.at(-1)?.id ?? last;
    if (events.length === 0 && isOver) return;
    if (events.length === 0 && ++idle % KEEP_ALIVE_POLLS === 0) await stream.write(": waiting\n\n");
    if (events.length < 200 && !isOver) await sleep(POLL_MS);
  }
}

export function addRunRoutes(app: App, { runs, store }: Proctor, uploaded: UploadedTasks): void {
  const one = (end: string) => ({ path: `/v1/runs/{id}${end}`, request: { params } });
  const tasksOf = async (ids: string[], token?: string) => {
    const tasks: Task[] = [];
    for (const id of ids) tasks.push(await uploaded.get(id, token));
    return tasks;
  };
  const state = { 200: json("The run.", RunState) };
  route(
    app,
    {
      method: "post",
      path: "/v1/runs",
      summary: "Start a run",
      body: NewRun,
      shownBody: NewRun.extend({ agent: AgentJson.optional() }),
      responses: { 200: json("It is written down, and will be finished.", z.object({ id: z.string() })) },
    },
    async (call, { tasks: ids, agent, idempotencyKey = call.req.header("idempotency-key"), ...settings }) => {
      const { token, allowBaseUrl } = call.get("caller");
      if (token && !allowBaseUrl && hasBaseUrl([agent, settings.variants]))
        throw new ProctorError(
          "forbidden",
          `A baseUrl is sent the provider's key, so the token ${token} may give one only if it is made with allowBaseUrl.`,
        );
      const tasks = await tasksOf(ids, token);
      return call.json({
        id: await runs.submit({ ...settings, tasks, agent: agent as AgentSpec, idempotencyKey, token }),
      });
    },
  );
  route(
    app,
    {
      method: "get",
      path: "/v1/runs",
      summary: "List runs",
      request: { query: NewestFirst },
      responses: { 200: json("Newest first.", pageOf(ListedRun)) },
    },
    async (call) => {
      const { items, next } = await store.runs.list<RunSpec>({
        ...parseInput(NewestFirst, call.req.query()),
        token: call.get("caller").token,
      });
      return call.json({ items: items.map(listed), next });
    },
  );
  route(
    app,
    {
      ...one(""),
      request: { params, query: StateQuery },
      method: "get",
      summary: "Summarise a run",
      responses: state,
    },
    async (call) => call.json(await runs.state(idOf(call), parseInput(StateQuery, call.req.query()))),
  );
  route(
    app,
    { ...one("/cancel"), method: "post", summary: "Cancel a run", responses: state },
    async (call) => {
      await runs.cancel(idOf(call));
      return call.json(await runs.state(idOf(call)));
    },
  );
  route(
    app,
    {
      ...one("/resume"),
      method: "post",
      summary: "Play the rollouts of a run that have no result",
      body: Resuming,
      responses: state,
    },
    async (call, options) => {
      await runs.resume(idOf(call), options);
      return call.json(await runs.state(idOf(call)));
    },
  );
  route(
    app,
    {
      ...one("/regrade"),
      method: "post",
      summary: "Grade a run's stored submissions again, as a new run",
      body: Regrading,
      responses: {
        200: json("The new run is written down, and will be finished.", z.object({ id: z.string() })),
      },
    },
    async (call, { tasks: ids, ...settings }) => {
      const { token } = call.get("caller");
      return call.json({
        id: await runs.regrade(idOf(call), { ...settings, tasks: ids && (await tasksOf(ids, token)), token }),
      });
    },
  );
  route(
    app,
    {
      method: "get",
      path: "/v1/runs/{id}/compare/{other}",
      summary: "Compare two runs: the other less this one, paired by task",
      request: { params: params.extend({ other: z.string() }), query: StateQuery },
      responses: { 200: json("The difference.", Comparison) },
    },
    async (call) => {
      const other = call.req.param("other") ?? "";
      if (other.includes("\0") || !(await store.runs.isOf(call.get("caller").token, other)))
        throw noSuch("run", other);
      const { tasks: listed } = parseInput(StateQuery, call.req.query());
      const comparison = await runs.compare(idOf(call), other);
      return call.json({ ...comparison, tasks: comparison.tasks.slice(0, listed) });
    },
  );
  route(
    app,
    {
      ...one("/rollouts"),
      request: { params, query: RolloutQuery },
      method: "get",
      summary: "List a run's rollouts",
      responses: { 200: json("In the order of tasks, variants and repeats.", pageOf(Rollout)) },
    },
    async (call) =>
      call.json(
        await store.runs.rollouts(
          (await store.runs.find(idOf(call))).id,
          parseInput(RolloutQuery, call.req.query()),
        ),
      ),
  );
  route(
    app,
    {
      ...one("/search"),
      request: { params, query: SearchQuery },
      method: "get",
      summary: "Search the transcripts of a run",
      responses: {
        200: json(
          "The ids of the rollouts that have every word, in any case.",
          z.object({ rollouts: z.array(z.string()) }),
        ),
      },
    },
    async (call) => {
      const { q } = parseInput(SearchQuery, call.req.query());
      return call.json({
        rollouts: await searchTranscripts(
          store,
          (await store.runs.find(idOf(call))).id,
          q,
          call.req.raw.signal,
        ),
      });
    },
  );
  const events = {
    description:
      "The `dispatch.*` events, until the run is finished or has given up on its provider. `Last-Event-ID` resumes.",
    content: { "text/event-stream": { schema: z.string() } },
  };
  route(
    app,
    { ...one("/events"), method: "get", summary: "Follow a run", responses: { 200: events } },
    async (call) => {
      const { id } = await store.runs.find(idOf(call));
      const header = { "Last-Event-ID": call.req.header("last-event-id") || "0" };
      const after = Number(parseInput(z.record(z.string(), Cursor), header)["Last-Event-ID"]);
      // The store closes under a reader only as the server stops.
      return streamSSE(call, (stream) => follow(stream, store, id, after).catch(() => {}));
    },
  );
}
