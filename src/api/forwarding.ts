import { buffer, json } from "node:stream/consumers";
import type { Next } from "hono";
import { codeOf, ProctorError } from "../errors.js";
import type { Links } from "../fleet/link.js";
import { LIMITS } from "../limits.js";
import { upTo } from "../sandbox/files.js";
import type { Store } from "../store/store.js";
import type { Worker } from "../store/workers.js";
import { CODE_HEADER, ErrorBody } from "./error-response.js";
import { LINKS } from "./port-links.js";
import { hangUpOf, headersToPass, relay } from "./relay.js";
import { type App, bodyOf, type Call, idOf } from "./route.js";

/** On a link, the named token that a request came with. */
export const TOKEN_HEADER = "proctor-token";

/** How many sandboxes' workers stay in memory. A sandbox never moves. */
const HELD = 10_000;

/** Has a fleet's server pass each request about a sandbox or a bridge to the worker that has it, or has room. */
export function forwardToWorkers(app: App, { workers, placements }: Store, links: Links): void {
  const homes = new Map<string, Worker>();
  const placing = new Map<string, number>();

  const send = (call: Call, worker: Worker, body?: Buffer) => {
    const { incoming } = call.env;
    const { pathname, search } = new URL(call.req.url);
    // A link to a port has no caller.
    const token = call.get("caller")?.token;
    const headers = {
      ...headersToPass(call, [TOKEN_HEADER, ...(body ? ["content-length", "transfer-encoding"] : [])]),
      ...(token && { [TOKEN_HEADER]: token }),
    };
    const request = { method: call.req.method, path: pathname + search, headers, body: body ?? incoming };
    return links.send(worker, { ...request, signal: hangUpOf(call) });
  };

  const homeOf = async (id: string) => {
    const placed = homes.has(id) ? undefined : (await placements.find(id))?.worker;
    const worker = homes.get(id) ?? (placed ? await workers.find(placed) : undefined);
    if (worker?.status === "lost")
      throw new ProctorError(
        "worker_lost",
        `The worker ${worker.name}, which has ${id}, has been silent since ${worker.seenAt}.`,
      );
    if (worker) homes.set(id, worker);
    if (homes.size > HELD) homes.delete(homes.keys().next().value as string);
    return worker;
  };

  /** The workers that take new work, the least busy first. */
  const ready = async () => {
    const [all, counts] = await Promise.all([workers.list(), placements.countByWorker()]);
    const held = ({ id }: Worker) => (counts.get(id) ?? 0) + (placing.get(id) ?? 0);
    const fullness = (worker: Worker) =>
      held(worker) / (worker.capacity.sandboxes || Number.MIN_VALUE) +
      worker.load.rollouts / worker.capacity.rollouts;
    const left = all.filter(({ status }) => status === "ready");
    if (left.length === 0)
      throw new ProctorError("at_capacity", "No worker is running. Start `proctor worker`.");
    return left.sort((a, b) => fullness(a) - fullness(b)) as [Worker, ...Worker[]];
  };

  const place = async (call: Call) => {
    const body = await buffer(upTo(LIMITS.jsonBody, bodyOf(call), "The request"));
    const refusals: { full?: ProctorError; lost?: ProctorError; lacking?: ProctorError } = {};
    for (const worker of await ready()) {
      const note = (change: number) => {
        placing.set(worker.id, (placing.get(worker.id) ?? 0) + change);
        if (placing.get(worker.id) === 0) placing.delete(worker.id);
      };
      note(1);
      try {
        const response = await send(call, worker, body);
        const code = response.headers[CODE_HEADER];
        // An image that was built or saved on one worker's engine is on no other.
        if (code === "image_missing")
          refusals.lacking = new ProctorError(code, ErrorBody.parse(await json(response)).error.message);
        else if (code === "at_capacity") {
          response.resume();
          refusals.full = new ProctorError(code, "No worker has room. Close a sandbox first.");
        } else return await relay(call, response);
      } catch (error) {
        if (codeOf(error) !== "worker_lost") throw error;
        refusals.lost = error as ProctorError;
      } finally {
        note(-1);
      }
    }
    throw refusals.lost ?? refusals.full ?? refusals.lacking;
  };

  const toItsWorker = async (call: Call, next: Next) => {
    const worker = await homeOf(idOf(call));
    if (!worker) return next();
    const response = await send(call, worker).catch((error) => {
      homes.delete(idOf(call));
      throw error;
    });
    return relay(call, response);
  };

  for (const list of ["sandboxes", "bridges"]) {
    app.post(`/v1/${list}`, place);
    app.use(`/v1/${list}/:id/*`, toItsWorker);
  }
  app.post("/v1/grades", place);
  app.use(`${LINKS}/:id/*`, toItsWorker);
  app.on("POST", ["/v1/images", "/v1/compose"], async (call) =>
    relay(call, await send(call, (await ready())[0])),
  );
}
