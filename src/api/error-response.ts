import { z } from "zod";
import { type ErrorCode, failureOf } from "../errors.js";

export const ErrorBody = z.object({ error: z.object({ code: z.string(), message: z.string() }) });

/** It repeats an error's code, for a server that passes the response on without reading it. */
export const CODE_HEADER = "proctor-error";

const STATUS: Partial<Record<ErrorCode, number>> = {
  bad_request: 400,
  bad_task: 400,
  bad_archive: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  conflict: 409,
  sandbox_lost: 410,
  too_large: 413,
  image_missing: 422,
  build_failed: 422,
  bridge_failed: 422,
  service_failed: 422,
  scenario_failed: 422,
  model_refused: 422,
  at_capacity: 429,
  quota_exceeded: 429,
  engine_failed: 502,
  no_engine: 503,
  store_failed: 503,
  worker_lost: 503,
};

export function errorBodyOf(error: unknown): z.output<typeof ErrorBody> {
  const { code, message } = failureOf(error);
  return { error: { code, message } };
}

export function errorResponse(error: unknown): Response {
  const body = errorBodyOf(error);
  const status = STATUS[body.error.code as ErrorCode] ?? 500;
  const headers: Record<string, string> = {
    [CODE_HEADER]: body.error.code,
    ...(status === 401 && { "www-authenticate": "Bearer" }),
    ...(body.error.code === "at_capacity" && { "retry-after": "1" }),
  };
  return Response.json(body, { status, headers });
}
