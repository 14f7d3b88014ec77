import { type Selectable, sql } from "kysely";
import type { Blame } from "../errors.js";
import type { Rollout } from "./records.js";
import type { Tables } from "./tables.js";
import { tokensIn } from "./usage.js";

type Row = Selectable<Tables["rollouts"]>;

/** Of a rollout that has no result yet. Spelt out, so that the index of such rollouts is used. */
export const IS_OPEN = sql<boolean>`status in ('queued', 'running', 'need_input')`;

export const isOpen = ({ status }: Pick<Rollout, "status">): boolean =>
  status === "queued" || status === "running" || status === "need_input";

/** What a run's open rollouts become when it is cut short. */
export type Ending = Pick<Rollout, "status" | "error">;

/** As much of a rollout as a summary needs. */
export type Brief = Pick<Rollout, "id" | "task" | "taskId" | "status" | "score" | "group" | "variant"> & {
  blame?: Blame;
  tokens: number;
  cost?: number;
};

export const BRIEF = [
  "id",
  "task",
  "task_id",
  "status",
  "score",
  "group_json",
  "error_json",
  "tokens",
  "cost",
] as const;

const jsonOf = (value: unknown) => (value === undefined ? null : JSON.stringify(value));

export function stateOf({ status, error, pending }: Ending & Pick<Rollout, "pending">) {
  return { status, error_json: jsonOf(error), pending_json: jsonOf(pending) };
}

export function rowOf({ id, task, taskId, status, score, group, variant, error, pending, ...rest }: Rollout) {
  return {
    id,
    task,
    task_id: taskId,
    score,
    // These repeat `stateOf`, because spreading its result slows down the start of a large run.
    status,
    error_json: jsonOf(error),
    pending_json: jsonOf(pending),
    group_json: JSON.stringify([group, variant]),
    tokens: tokensIn(rest.usage),
    cost: rest.usage?.cost ?? null,
    result_json: JSON.stringify(rest),
  };
}

function identityOf({ id, task, task_id, status, score, group_json }: Pick<Row, (typeof BRIEF)[number]>) {
  const [group, variant] = JSON.parse(group_json);
  return {
    ...{ id, task, taskId: task_id, status: status as Rollout["status"], score },
    ...(group && { group }),
    ...(variant && { variant }),
  };
}

export function rolloutOf(row: Row): Rollout {
  return {
    ...identityOf(row),
    ...JSON.parse(row.result_json),
    ...(row.error_json && { error: JSON.parse(row.error_json) }),
    ...(row.pending_json && { pending: JSON.parse(row.pending_json) }),
  };
}

export function briefOf(row: Pick<Row, (typeof BRIEF)[number]>): Brief {
  return {
    ...identityOf(row),
    blame: JSON.parse(row.error_json ?? "{}").blame,
    tokens: row.tokens,
    cost: row.cost ?? undefined,
  };
}
