import { z } from "zod";
import { parseInput } from "../explain-issue.js";
import { hasLabels, Placement } from "../store/placements.js";
import type { Store } from "../store/store.js";
import { WorkerInfo } from "../store/workers.js";
import { adminOnly } from "./ownership.js";
import { type App, json, NewestFirst, Pairs, pageOf, recordOf, route } from "./route.js";

const SandboxQuery = NewestFirst.extend({
  label: Pairs.describe(
    "Only those that have each NAME=VALUE. A page may then have fewer items than its limit.",
  ),
});

export function addWorkerRoutes(app: App, { workers, placements }: Store): void {
  app.use("/v1/workers", adminOnly);
  route(
    app,
    {
      method: "get",
      path: "/v1/workers",
      summary: "List the workers, with their capacity and load",
      responses: { 200: json("Oldest first. A server without a fleet lists itself.", pageOf(WorkerInfo)) },
    },
    // The schema leaves out each one's link and key.
    async (call) => call.json({ items: z.array(WorkerInfo).parse(await workers.list()) }),
  );
  route(
    app,
    {
      method: "get",
      path: "/v1/sandboxes",
      summary: "List the live sandboxes and bridges that were made over HTTP",
      request: { query: SandboxQuery },
      responses: { 200: json("Newest first.", pageOf(Placement)) },
    },
    async (call) => {
      const { label, ...page } = parseInput(SandboxQuery, {
        ...call.req.query(),
        label: call.req.queries("label"),
      });
      const { items, next } = await placements.list({ ...page, token: call.get("caller").token });
      return call.json({ items: items.filter((each) => hasLabels(each, recordOf(label))), next });
    },
  );
}
