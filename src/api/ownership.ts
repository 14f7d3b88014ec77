import type { MiddlewareHandler } from "hono";
import { WHY_GONE } from "../dispatch/live-sandboxes.js";
import { ProctorError } from "../errors.js";
import type { Store } from "../store/store.js";
import type { App, Call } from "./route.js";

/** The same for what is another's as for what does not exist. */
export const noSuch = (kind: string, id: string): ProctorError =>
  new ProctorError(
    "not_found",
    `There is no ${kind} ${id}.${kind === "sandbox" || kind === "bridge" ? ` ${WHY_GONE}` : ""}`,
  );

export const adminOnly: MiddlewareHandler = (call: Call, next) => {
  if (call.get("caller").token === undefined) return next();
  throw new ProctorError("forbidden", "This needs the server's own token.");
};

/** Keeps a named token to its own runs, rollouts, sandboxes and bridges, on every route below one of them. */
export function guardOwnership(app: App, { runs, placements }: Store): void {
  const guard = (list: string, kind: string, isOf: (token: string, id: string) => Promise<boolean>) =>
    app.use(`/v1/${list}/:id/*`, async (call, next) => {
      const [{ token }, id] = [call.get("caller"), call.req.param("id") ?? ""];
      if (token !== undefined && !(await isOf(token, id))) throw noSuch(kind, id);
      await next();
    });
  const hasMade = async (token: string, id: string) => (await placements.find(id))?.token === token;
  guard("runs", "run", (token, id) => runs.isOf(token, id));
  guard("rollouts", "rollout", async (token, id) => runs.isOf(token, (await runs.rollout(id)).run));
  guard("sandboxes", "sandbox", hasMade);
  guard("bridges", "bridge", hasMade);
}
