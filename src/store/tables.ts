import type { Generated } from "kysely";

/** In Postgres the tables are in this schema, and the queue's in `bullmq`. */
export const POSTGRES_SCHEMA = "proctor";

/** The schema as the last migration leaves it. Times are ISO 8601 in UTC; `json` columns hold JSON text. */
export interface Tables {
  schema_version: { version: number };
  /** Tasks that were uploaded. `archive` is a gzip tar of the folder. */
  tasks: { id: string; name: string; archive: Uint8Array; created_at: string };
  runs: {
    id: string;
    /** A `RunSpec` of dispatch/plan.ts. */
    spec_json: string;
    request_key: string | null;
    created_at: string;
    finished_at: string | null;
    cancelled: number;
    /** The process that works on it, and when it last said so. In a fleet, the queue and when it took the run. */
    owner: string | null;
    seen_at: string;
    /** The name of the token that made it. */
    token: string | null;
  };
  rollouts: {
    id: string;
    run_id: string;
    position: number;
    task: string;
    task_id: string;
    status: string;
    score: number | null;
    /** `[group, variant]`. */
    group_json: string;
    error_json: string | null;
    pending_json: string | null;
    tokens: number;
    /** In dollars, if the price is known. */
    cost: number | null;
    /** The rest of the rollout's result. */
    result_json: string;
    /** In a fleet: whether the queue has been given it, and who played it last. */
    has_job: Generated<number>;
    worker: string | null;
  };
  /** Submissions and other files, by content hash. `archive` is a gzip tar in which a deletion is a character device. */
  trees: { id: string; used_at: string; archive: Uint8Array };
  /** The columns besides `record_json` repeat what queries need of it. */
  attempts: {
    position: Generated<number>;
    id: string;
    run_id: string | null;
    team: string;
    subject: string;
    task_id: string;
    /** The score, negated where higher is better. Null for what is on no leaderboard. */
    rank: number | null;
    record_json: string;
  };
  shared_items: {
    team: string;
    kind: "note" | "skill";
    name: string;
    creator: string;
    tree: string;
    created_at: string;
  };
  /** A revoked one has no hash. */
  tokens: {
    name: string;
    hash: string | null;
    settings_json: string;
    created_at: string;
    revoked_at: string | null;
  };
  sandbox_tokens: { hash: string; sandbox: string; token: string | null };
  task_owners: { task_id: string; token: string };
  workers: { id: string; expires_at: string; slots: number; record_json: string; link_json: string | null };
  /** One that is reserved has no record yet, and one that has ended has no worker. */
  sandboxes: {
    id: string;
    worker: string | null;
    token: string | null;
    created_at: string;
    record_json: string | null;
  };
  /** `owner` is a named token, or empty. One that is unfinished has no name and no record. */
  snapshots: {
    id: string;
    owner: string;
    name: string | null;
    created_at: string;
    record_json: string | null;
  };
  /** Each part is gzip. */
  snapshot_parts: { snapshot: string; position: number; content: Uint8Array };
  /** A named token's are called `TOKEN:NAME`. */
  environments: { name: string; settings_json: string };
  events: { id: Generated<number>; subject: string; type: string; data_json: string; at: string };
}
