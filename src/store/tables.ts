import type { Generated } from "kysely";

/** The schema as the last migration leaves it. Times are ISO 8601 in UTC; `json` columns hold JSON text. */
export interface Tables {
  schema_version: { version: number };
  /** Tasks that were uploaded. `archive` is a gzip tar of the folder. */
  tasks: { id: string; name: string; archive: Uint8Array; created_at: string };
  runs: { id: string; spec_json: string; created_at: string; finished_at: string | null };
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
  /** Differences from a seed, by content hash. `changes` is a gzip tar in which a deletion is a character device. */
  submissions: { id: string; changes: Uint8Array };
  attempts: {
    id: string;
    /** The rollout or sandbox whose work this is. */
    subject: string;
    task: string;
    task_id: string;
    submission_id: string | null;
    answer_json: string;
    message_json: string;
    score: number | null;
    grade_json: string;
    created_at: string;
  };
  events: { id: Generated<number>; subject: string; type: string; data_json: string; at: string };
}
