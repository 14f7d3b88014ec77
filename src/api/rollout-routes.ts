import { z } from "zod";
import { Supplied } from "../dispatch/inputs.js";
import { parseInput } from "../explain-issue.js";
import type { Proctor } from "../proctor.js";
import { Rollout } from "../store/records.js";
import { Step } from "../store/trajectory.js";
import { Usage } from "../store/usage.js";
import { type App, idOf, json, Paging, pageOf, idParams as params, route } from "./route.js";

const Trajectory = z.object({
  tools: z.array(z.looseObject({ name: z.string() })),
  steps: z.array(Step),
  usage: Usage,
});
const Event = z.object({ id: z.int(), type: z.string(), at: z.string(), data: z.looseObject({}) });

export function addRolloutRoutes(app: App, proctor: Proctor): void {
  const { runs, trace } = proctor.store;
  const one = (end: string) => ({
    path: `/v1/rollouts/{id}${end}`,
    method: "get" as const,
    request: { params },
  });
  const rollout = { 200: json("The rollout.", Rollout.extend({ run: z.string() })) };
  route(app, { ...one(""), summary: "Show a rollout", responses: rollout }, async (call) =>
    call.json(await runs.rollout(idOf(call))),
  );
  route(
    app,
    {
      ...one("/trajectory"),
      summary: "What its agent did",
      responses: { 200: json("Of its last try.", Trajectory) },
    },
    async (call) => Response.json(await proctor.trajectory(idOf(call))),
  );
  route(
    app,
    {
      ...one("/trace"),
      request: { params, query: Paging },
      summary: "List its events",
      responses: { 200: json("Oldest first.", pageOf(Event)) },
    },
    async (call) => {
      const { limit, cursor } = parseInput(Paging, call.req.query());
      const events = await trace.of((await runs.rollout(idOf(call))).id, {
        after: Number(cursor ?? 0),
        limit: limit + 1,
      });
      return call.json({
        items: events.slice(0, limit),
        next: events[limit] && String(events[limit - 1]?.id),
      });
    },
  );
  route(
    app,
    {
      ...one("/input"),
      method: "post",
      summary: "Supply the results of pending calls",
      body: z.strictObject({ results: Supplied }),
      responses: rollout,
    },
    async (call, { results }) => {
      await proctor.runs.supply(idOf(call), results);
      return call.json(await runs.rollout(idOf(call)));
    },
  );
}
