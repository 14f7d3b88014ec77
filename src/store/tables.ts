import type { Generated } from "kysely";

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
    /** The process that works on it, and when it last said so. */
    owner: string | null;
    seen_at: string;
  };
  rollouts: {
    id: string;
    run_id: string;
    position: number;
    task: string;
    task_id: string;
    status: string;
    score: number | null;
    /** The rest of the rollout's result. */
    result_json: string;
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
  environments: { name: string; settings_json: string };
  events: { id: Generated<number>; subject: string; type: string; data_json: string; at: string };
}
