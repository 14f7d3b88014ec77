import { Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import type { HttpBindings } from "@hono/node-server";
import type { OpenAPIHono, RouteConfig } from "@hono/zod-openapi";
import type { Context, Next } from "hono";
import { z } from "zod";
import { decodeText } from "../decode-text.js";
import { messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { jsonNestsDeeperThan, LIMITS } from "../limits.js";
import { upTo } from "../sandbox/files.js";
import type { Caller } from "../store/tokens.js";
import { ErrorBody } from "./error-response.js";

interface Env {
  Bindings: HttpBindings;
  Variables: { caller: Caller };
}
export type App = OpenAPIHono<Env>;
export type Call = Context<Env>;

export const idParams = z.object({ id: z.string() });
export const idOf = (call: Call): string => call.req.param("id") ?? "";

export const pageSize = z.coerce.number().int().min(1).max(1000);
export const Cursor = z
  .string()
  .regex(/^\d{1,15}$/, "must be the `next` of an earlier page, or an event's id");
export const Paging = z.strictObject({ limit: pageSize.default(100), cursor: Cursor.optional() });
export const NewestFirst = Paging.extend({ cursor: z.string().optional() });

/** A parameter of a query that may be repeated, each time as NAME=VALUE. */
export const Pairs = z.array(z.string().regex(/^[^=]+=/, "must be NAME=VALUE")).default([]);
export const recordOf = (pairs: string[]): Record<string, string> =>
  Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/s, 2)));

export const json = (description: string, schema: z.ZodType) => ({
  description,
  content: { "application/json": { schema } },
});

export const done = (description: string) => ({ 204: { description } });

export const pageOf = (item: z.ZodType) => z.object({ items: z.array(item), next: z.string().optional() });

export const binary = (description: string, type = "application/octet-stream") => ({
  description,
  content: { [type]: { schema: z.string().meta({ format: "binary" }) } },
});

/** An uploaded tar. Its content type is not looked at, and the clients send the general one. */
export const tarBody = (description: string) => ({
  description,
  content: { ...binary(description, "application/x-tar").content, ...binary(description).content },
});

/** The request's body as it arrives. A reader that stops early leaves the connection open for the error. */
export function bodyOf({ env }: Call): AsyncIterable<Uint8Array> {
  return env.incoming.iterator({ destroyOnReturn: false });
}

/** Most clients hear no answer until they have sent all, so an upload that is refused early is still read. */
export async function readToEnd(call: Call, next: Next): Promise<void> {
  await next();
  if (call.env.incoming.complete) return;
  const discard = new Writable({ write: (_chunk, _encoding, done) => done() });
  await pipeline(upTo(LIMITS.file, bodyOf(call), "The request"), discard).catch(() => {});
}

/** Whatever the content type says, since `curl -d` says the wrong one. No body at all is `{}`. */
async function readJson(call: Call): Promise<unknown> {
  // A body of a stated length can be read whole, which is quicker.
  const isSmall = Number(call.env.incoming.headers["content-length"]) <= LIMITS.jsonBody;
  const bytes = isSmall
    ? Buffer.from(await call.req.arrayBuffer())
    : await buffer(upTo(LIMITS.jsonBody, bodyOf(call), "The request"));
  if (jsonNestsDeeperThan(LIMITS.requestNesting, bytes))
    throw new ProctorError("too_large", `The request nests more than ${LIMITS.requestNesting} deep.`);
  try {
    return JSON.parse(decodeText(bytes, "body").trim() || "{}");
  } catch (error) {
    throw new ProctorError("bad_request", `The request is not JSON: ${messageOf(error)}`);
  }
}

type Route<Body> = Omit<RouteConfig, "request"> & {
  request?: RouteConfig["request"];
  body?: z.ZodType<Body>;
  /** For the document, where the handler chooses among schemas so that its errors can name the field. */
  shownBody?: z.ZodType;
};

/** Adds a route and its OpenAPI entry. A JSON body is checked against the schema that the entry shows. */
export function route<Body = undefined>(
  app: App,
  { body, shownBody, request, responses, ...rest }: Route<Body>,
  handle: (call: Call, body: Body) => Promise<Response> | Response,
): void {
  app.openAPIRegistry.registerPath({
    ...rest,
    request: { ...request, ...(body && { body: json("", shownBody ?? body) }) },
    responses: { ...responses, default: json("An error.", ErrorBody) },
  });
  app.on(rest.method, rest.path.replace(/\{(\w+)\}/g, ":$1"), async (call) =>
    handle(call, (body && parseInput(body, await readJson(call))) as Body),
  );
}
