import { sql } from "kysely";
import { isOwnerGone, THIS_OWNER } from "../engine/labels.js";
import { type Blame, ProctorError } from "../errors.js";
import type { Page } from "./attempts.js";
import { type Db, insertAll, written } from "./database.js";
import type { Rollout } from "./records.js";
import type { Tables } from "./tables.js";
import { eventRow, type Trace } from "./trace.js";

/** An owner that has been silent for this long has lost its runs. */
const SILENCE_MS = 30_000;
const OPEN = ["queued", "running", "need_input"];
const now = () => new Date().toISOString();

export interface RunRecord<Spec = unknown> {
  id: string;
  spec: Spec;
  createdAt: string;
  finishedAt?: string;
  isCancelled: boolean;
  /** Whether some live process is working on it. */
  isOwned: boolean;
}

/** As much of a rollout as a summary needs. */
export type Brief = Pick<Rollout, "id" | "task" | "taskId" | "status" | "score" | "group" | "variant"> & {
  blame?: Blame;
  tokens: number;
};

function rowOf({
  id,
  task,
  taskId,
  status,
  score,
  ...rest
}: Rollout): Omit<Tables["rollouts"], "run_id" | "position"> {
  return { id, task, task_id: taskId, status, score, result_json: JSON.stringify(rest) };
}

function rolloutOf({ id, task, task_id, status, score, result_json }: Tables["rollouts"]): Rollout {
  return { id, task, taskId: task_id, status, score, ...JSON.parse(result_json) };
}

function recordOf<Spec>(row: Tables["runs"]): RunRecord<Spec> {
  const isOwned =
    row.owner !== null && !isOwnerGone(row.owner) && Date.now() - Date.parse(row.seen_at) < SILENCE_MS;
  return {
    id: row.id,
    spec: JSON.parse(row.spec_json),
    createdAt: row.created_at,
    finishedAt: row.finished_at ?? undefined,
    isCancelled: row.cancelled === 1,
    isOwned,
  };
}

let stores = 0;

/** Runs and their rollouts. A run has one owner at a time, and only that can write its results. */
export class Runs {
  readonly #owner = `${THIS_OWNER}#${++stores}`;

  constructor(
    private readonly db: Db,
    private readonly trace: Trace,
  ) {}

  /** Writes down a run with all its rollouts, or nothing. It says no if the id or the key is taken. */
  create(id: string, spec: object, rollouts: Rollout[], key?: string): Promise<boolean> {
    const run = {
      id,
      spec_json: JSON.stringify(spec),
      created_at: now(),
      seen_at: now(),
      owner: this.#owner,
      cancelled: 0,
      request_key: key ?? null,
    };
    const create = async (db: Db) => {
      const made = await db
        .insertInto("runs")
        .values(run)
        .onConflict((old) => old.doNothing())
        .executeTakeFirst();
      if (!made.numInsertedOrUpdatedRows) return false;
      await insertAll(
        db,
        "rollouts",
        rollouts.map((rollout, position) => ({ ...rowOf(rollout), run_id: id, position })),
      );
      await insertAll(db, "events", [
        eventRow(id, "dispatch.request.created", { rollouts: rollouts.length }),
      ]);
      return true;
    };
    return written(this.db.transaction().execute(create));
  }

  /** The run that is named, or else the latest. */
  async find<Spec>(id?: string): Promise<RunRecord<Spec>> {
    const latest = this.db.selectFrom("runs").selectAll().orderBy("created_at", "desc").limit(1);
    const row = await (id === undefined ? latest : latest.where("id", "=", id)).executeTakeFirst();
    if (row) return recordOf(row);
    throw new ProctorError("not_found", `There is no run${id === undefined ? "" : ` ${id}`} in the store.`);
  }

  async isFinished(id: string): Promise<boolean> {
    return Boolean(
      (await this.db.selectFrom("runs").select("finished_at").where("id", "=", id).executeTakeFirst())
        ?.finished_at,
    );
  }

  async withKey<Spec>(key: string): Promise<RunRecord<Spec> | undefined> {
    const row = await this.db
      .selectFrom("runs")
      .selectAll()
      .where("request_key", "=", key)
      .executeTakeFirst();
    return row && recordOf(row);
  }

  /** Newest first. */
  async list({ limit = 20, cursor }: { limit?: number; cursor?: string }): Promise<Page<RunRecord>> {
    const place = sql<string>`created_at || id`;
    const newest = this.db
      .selectFrom("runs")
      .selectAll()
      .orderBy(place, "desc")
      .limit(limit + 1);
    const rows = await (cursor ? newest.where(place, "<=", cursor) : newest).execute();
    const next = rows[limit];
    return { items: rows.slice(0, limit).map(recordOf), next: next && next.created_at + next.id };
  }

  async unfinished<Spec>(): Promise<RunRecord<Spec>[]> {
    return (await this.db.selectFrom("runs").selectAll().where("finished_at", "is", null).execute()).map(
      recordOf<Spec>,
    );
  }

  /** Takes a run that nobody is working on, and queues again all that has no result. */
  claim(id: string): Promise<void> {
    const claim = async (db: Db) => {
      // The write comes first, so that of two processes one waits for the other.
      const row = await db
        .updateTable("runs")
        .set({ id })
        .where("id", "=", id)
        .returningAll()
        .executeTakeFirstOrThrow();
      if (recordOf(row).isOwned)
        throw new ProctorError("conflict", `Another process is working on the run ${id}.`);
      await db
        .updateTable("runs")
        .set({ owner: this.#owner, seen_at: now(), cancelled: 0, finished_at: null })
        .where("id", "=", id)
        .execute();
      await this.#reopen(db, id, "queued", [...OPEN, "cancelled"]);
    };
    return written(this.db.transaction().execute(claim));
  }

  #reopen(db: Db, id: string, status: string, from: string[], error?: Rollout["error"]) {
    const bare = sql<string>`json_remove(result_json, '$.error', '$.pending')`;
    const result_json = error
      ? sql<string>`json_set(${bare}, '$.error', json(${JSON.stringify(error)}))`
      : bare;
    return db
      .updateTable("rollouts")
      .set({ status, result_json })
      .where("run_id", "=", id)
      .where("status", "in", from)
      .execute();
  }

  /** Says that this process still works on a run, and hears whether it should. */
  async heartbeat(id: string): Promise<"owned" | "cancelled" | "lost"> {
    const update = this.db
      .updateTable("runs")
      .set({ seen_at: now() })
      .where("id", "=", id)
      .where("owner", "=", this.#owner);
    const row = await written(update.returning("cancelled").executeTakeFirst());
    return !row ? "lost" : row.cancelled ? "cancelled" : "owned";
  }

  async askToCancel(id: string): Promise<void> {
    await written(
      this.db
        .updateTable("runs")
        .set({ cancelled: 1 })
        .where("id", "=", id)
        .where("finished_at", "is", null)
        .execute(),
    );
  }

  /** Lets a run go. With an ending it is finished, and its open rollouts get that. Without, they wait in the queue. */
  release(id: string, ending?: Pick<Rollout, "status" | "error">): Promise<void> {
    const release = async (db: Db) => {
      const changes = {
        owner: null,
        ...(ending && { finished_at: now(), cancelled: Number(ending.status === "cancelled") }),
      };
      const { numUpdatedRows } = await db
        .updateTable("runs")
        .set(changes)
        .where("id", "=", id)
        .where("owner", "=", this.#owner)
        .executeTakeFirst();
      if (!numUpdatedRows) return;
      await this.#reopen(db, id, ending?.status ?? "queued", OPEN, ending?.error);
      if (ending) await insertAll(db, "events", [eventRow(id, "dispatch.finished", { error: ending.error })]);
    };
    return written(this.trace.flush(release));
  }

  /** A rollout's new state, its event and the trace so far are written together. A result is never replaced. */
  update(run: string, rollout: Rollout, type: string, more: object = {}): Promise<void> {
    const { id, ...row } = rowOf(rollout);
    const update = async (db: Db) => {
      const owned = db.selectFrom("runs").select("id").where("id", "=", run).where("owner", "=", this.#owner);
      const { numUpdatedRows } = await db
        .updateTable("rollouts")
        .set(row)
        .where("id", "=", id)
        .where("status", "in", OPEN)
        .where("run_id", "=", owned)
        .executeTakeFirst();
      if (!numUpdatedRows)
        throw new ProctorError("conflict", `Another process has taken over the run ${run}.`);
      const { task, group, status, score, error, pending } = rollout;
      await insertAll(db, "events", [
        eventRow(run, type, { rollout: id, task, group, status, score, error, pending, ...more }),
      ]);
    };
    return written(this.trace.flush(update));
  }

  async rollout(id: string): Promise<Rollout & { run: string }> {
    const row = await this.db.selectFrom("rollouts").selectAll().where("id", "=", id).executeTakeFirst();
    if (!row) throw new ProctorError("not_found", `There is no rollout ${id}.`);
    return { ...rolloutOf(row), run: row.run_id };
  }

  /** In the order of the plan. */
  async rollouts(
    run: string,
    { limit, cursor = "0", status }: { limit: number; cursor?: string; status?: string },
  ): Promise<Page<Rollout>> {
    const rows = await this.db
      .selectFrom("rollouts")
      .selectAll()
      .where((row) => row.and({ run_id: run, status }))
      .where("position", ">=", Number(cursor))
      .orderBy("position")
      .limit(limit + 1)
      .execute();
    return { items: rows.slice(0, limit).map(rolloutOf), next: rows[limit]?.position.toString() };
  }

  async briefs(run: string): Promise<Brief[]> {
    const picked = sql<string>`json_extract(result_json, '$.group', '$.variant', '$.error.blame', '$.usage.input', '$.usage.output')`;
    const rows = await this.db
      .selectFrom("rollouts")
      .select(["id", "task", "task_id", "status", "score", picked.as("picked")])
      .where("run_id", "=", run)
      .orderBy("position")
      .execute();
    return rows.map(({ id, task, task_id, status, score, picked }) => {
      const [group, variant, blame, input, output] = JSON.parse(picked);
      return {
        id,
        task,
        taskId: task_id,
        status: status as Brief["status"],
        score,
        group,
        variant: variant ?? undefined,
        blame: blame ?? undefined,
        tokens: input + output,
      };
    });
  }
}
