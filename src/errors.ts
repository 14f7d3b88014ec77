import { z } from "zod";

export const Blame = z.enum(["agent", "grader", "task", "infrastructure"]);
export type Blame = z.infer<typeof Blame>;

/** Why there is no score, and whose doing that is. */
export const Failure = z.object({ code: z.string(), blame: Blame, message: z.string() });
export type Failure = z.infer<typeof Failure>;

/** Each code, with the party that is to blame for it unless the thrower knows better. */
const BLAME = {
  bad_request: "task",
  bad_task: "task",
  bad_archive: "task",
  too_large: "task",
  not_found: "task",
  forbidden: "task",
  unauthorized: "task",
  conflict: "task",
  quota_exceeded: "task",
  image_missing: "task",
  build_failed: "task",
  solution_failed: "task",
  missing_package: "task",
  isolation_refused: "task",
  bridge_failed: "task",
  scenario_failed: "task",
  service_failed: "task",
  bad_submission: "agent",
  rejected: "agent",
  grader_crashed: "grader",
  grader_timeout: "grader",
  bad_result: "grader",
  model_failed: "infrastructure",
  model_refused: "infrastructure",
  model_unavailable: "infrastructure",
  prompt_too_long: "infrastructure",
  server_lost: "infrastructure",
  not_regraded: "infrastructure",
  host_unreachable: "infrastructure",
  input_timeout: "infrastructure",
  budget_spent: "infrastructure",
  no_engine: "infrastructure",
  engine_failed: "infrastructure",
  setup_failed: "infrastructure",
  store_failed: "infrastructure",
  sandbox_lost: "infrastructure",
  worker_lost: "infrastructure",
  at_capacity: "infrastructure",
  cancelled: "infrastructure",
  internal: "infrastructure",
} as const satisfies Record<string, Blame>;

export type ErrorCode = keyof typeof BLAME;

/** Every error that Proctor raises on purpose. `code` is stable; `message` is for people. */
export class ProctorError extends Error {
  override readonly name = "ProctorError";
  readonly code: ErrorCode;
  readonly blame: Blame;

  constructor(code: ErrorCode, message: string, options: { blame?: Blame; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.code = code;
    this.blame = options.blame ?? BLAME[code];
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a Node system error or a ProctorError. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null)?.code;
  return typeof code === "string" ? code : undefined;
}

export function failure(code: ErrorCode, message: string): Failure {
  return { code, blame: BLAME[code], message };
}

/** Whatever nobody foresaw is the infrastructure's fault, never the agent's. */
export function failureOf(error: unknown): Failure {
  // When tidying up after an error fails too, it is the first that matters.
  if (error instanceof Error && "suppressed" in error) return failureOf(error.suppressed);
  if (error instanceof ProctorError) return { code: error.code, blame: error.blame, message: error.message };
  if (error instanceof Error && error.name === "AbortError") return failure("cancelled", "Cancelled.");
  if (/^SQLITE_(CORRUPT|NOTADB|IOERR)/.test(codeOf(error) ?? ""))
    return failure(
      "store_failed",
      `The store (proctor.db in the data folder) is damaged or unreadable: ${messageOf(error)}.`,
    );
  return failure("internal", messageOf(error));
}
