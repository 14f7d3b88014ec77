import { z } from "zod";
import { type SavedSandbox, SnapshotSettings, unpinImages } from "../dispatch/named-snapshots.js";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { SnapshotInfo } from "../store/snapshots.js";
import { SANDBOX } from "./container-of.js";
import { type App, type Call, done, idOf, idParams, json, pageOf, route } from "./route.js";

const Pins = z.object({
  count: z
    .int()
    .min(0)
    .max(LIMITS.services + 1),
});

export function addTakeSnapshotRoute(app: App, proctor: Proctor): void {
  route(
    app,
    {
      method: "post",
      path: `${SANDBOX}/snapshots`,
      summary: "Save the files of a sandbox and its services",
      request: { params: idParams },
      body: SnapshotSettings,
      responses: { 200: json("The snapshot, which outlives the sandbox and the server.", SnapshotInfo) },
    },
    async (call, { name }) => {
      const { sandbox } = proctor.findSandbox(idOf(call));
      const options = { name, signal: call.req.raw.signal };
      return call.json(await proctor.sandboxes.snapshot(sandbox, options, call.get("caller").token));
    },
  );
}

/** A fleet's server has no engine, so it asks each worker to let go of a deleted snapshot's images. */
export function addUnpinRoute(app: App, proctor: Proctor): void {
  route(
    app,
    { method: "post", path: "/link/unpin/{id}", body: Pins, responses: {} },
    async (call, { count }) => {
      await unpinImages(proctor.engine, idOf(call), count);
      return call.body(null, 204);
    },
  );
}

export function addSnapshotRoutes(app: App, proctor: Proctor): void {
  const { store, fleet } = proctor;
  const snapshotsOf = (call: Call) => store.snapshots.of(call.get("caller").token);
  const one = {
    path: "/v1/snapshots/{id}",
    request: { params: z.object({ id: z.string().describe("Or its name.") }) },
  };
  route(
    app,
    {
      method: "get",
      path: "/v1/snapshots",
      summary: "List the snapshots",
      responses: { 200: json("Newest first.", pageOf(SnapshotInfo)) },
    },
    async (call) => call.json({ items: await snapshotsOf(call).list() }),
  );
  route(
    app,
    {
      ...one,
      method: "get",
      summary: "Describe a snapshot",
      responses: { 200: json("The snapshot.", SnapshotInfo) },
    },
    async (call) => call.json(SnapshotInfo.parse(await snapshotsOf(call).find(idOf(call)))),
  );
  route(
    app,
    {
      ...one,
      method: "delete",
      summary: "Delete a snapshot",
      responses: done("Sandboxes that started from it go on."),
    },
    async (call) => {
      const { id, containers } = await snapshotsOf(call).find<SavedSandbox>(idOf(call));
      await proctor.deleteSnapshot(id);
      const body = Buffer.from(JSON.stringify({ count: Object.keys(containers).length }));
      const request = { method: "POST", path: `/link/unpin/${id}`, headers: {}, body };
      const workers = fleet ? await store.workers.list() : [];
      const asked = workers
        .filter(({ status }) => status !== "lost")
        .map((worker) => fleet?.links.send(worker, request));
      await Promise.allSettled(asked.map(async (response) => (await response)?.resume()));
      return call.body(null, 204);
    },
  );
}
