import { sql } from "kysely";
import { isOwnerGone, THIS_OWNER } from "../engine/labels.js";
import { type Failure, ProctorError } from "../errors.js";
import { newId } from "../new-id.js";
import type { Page } from "./attempts.js";
import { type Db, type Guard, insertAll, now, transact, written } from "./database.js";
import type { Rollout } from "./records.js";
import { checkRolloutQuota, insertRollouts, requeueFailed } from "./rollout-batches.js";
import {
  BRIEF,
  type Brief,
  briefOf,
  type Ending,
  IS_OPEN,
  rolloutOf,
  rowOf,
  stateOf,
} from "./rollout-rows.js";
import type { Tables } from "./tables.js";
import { eventRow, type Trace } from "./trace.js";

/** An owner that has been silent for this long has lost its runs. */
const SILENCE_MS = 30_000;

/** A fleet's queue, which never dies. It has a new name each time that it takes a run, so that older jobs are void. */
export const newQueueOwner = (): string => newId("queue");
export const isQueue = (owner: string | null | undefined): boolean => /^queue-\w+$/.test(owner ?? "");

/** The right to write a run's results. */
export interface Tenure {
  owner: string;
  /** In a fleet: who plays for the queue, and the check of its lease. */
  worker?: string;
  guard?: Guard;
}

export interface RunRecord<Spec = unknown> {
  id: string;
  spec: Spec;
  createdAt: string;
  finishedAt?: string;
  isCancelled: boolean;
  /** Whether some live process is working on it. */
  isOwned: boolean;
  owner?: string;
  /** When its owner last spoke. A queue speaks once, as it takes the run. */
  seenAt: string;
  token?: string;
}

function recordOf<Spec>(row: Tables["runs"]): RunRecord<Spec> {
  const isOwned =
    isQueue(row.owner) ||
    (row.owner !== null && !isOwnerGone(row.owner) && Date.now() - Date.parse(row.seen_at) < SILENCE_MS);
  return {
    id: row.id,
    spec: JSON.parse(row.spec_json),
    createdAt: row.created_at,
    finishedAt: row.finished_at ?? undefined,
    isCancelled: row.cancelled === 1,
    isOwned,
    owner: row.owner ?? undefined,
    seenAt: row.seen_at,
    token: row.token ?? undefined,
  };
}

let stores = 0;

/** Runs and their rollouts. A run has one owner at a time, and only that can write its results. */
export class Runs {
  readonly #owner: string;
  readonly #worker: string | null;

  constructor(
    private readonly db: Db,
    private readonly trace: Trace,
    { owner, worker }: Tenure = { owner: `${THIS_OWNER}#${++stores}` },
  ) {
    this.#owner = owner;
    this.#worker = worker ?? null;
  }

  /** Writes down a run with all its rollouts, or nothing. It says no if the id or the key is taken. `rollouts` may be read twice. */
  create(
    id: string,
    spec: object,
    rollouts: Rollout[] | Iterable<Rollout>,
    key?: string,
    token?: string,
  ): Promise<boolean> {
    const run = {
      id,
      spec_json: JSON.stringify(spec),
      created_at: now(),
      seen_at: now(),
      owner: this.#owner,
      cancelled: 0,
      request_key: key ?? null,
      token: token ?? null,
    };
    const create = async (db: Db) => {
      const made = await db
        .insertInto("runs")
        .values(run)
        .onConflict((old) => old.doNothing())
        .executeTakeFirst();
      if (!made.numInsertedOrUpdatedRows) return false;
      const count = await insertRollouts(db, id, rollouts);
      await checkRolloutQuota(db, token);
      await insertAll(db, "events", [eventRow(id, "dispatch.request.created", { rollouts: count })]);
      return true;
    };
    return transact(this.db, create);
  }

  /** The run that is named, or else the latest. */
  async find<Spec>(id?: string): Promise<RunRecord<Spec>> {
    const latest = this.db.selectFrom("runs").selectAll().orderBy("created_at", "desc").limit(1);
    const row = await (id === undefined ? latest : latest.where("id", "=", id)).executeTakeFirst();
    if (row) return recordOf(row);
    throw new ProctorError(
      "not_found",
      id === undefined ? "There is no run in the store." : `There is no run ${id}.`,
    );
  }

  /** Whether there is such a run, and if a token is named, whether that made it. */
  async isOf(token: string | undefined, id: string): Promise<boolean> {
    const runs = this.db.selectFrom("runs").select("id");
    return Boolean(await runs.where((row) => row.and({ id, token })).executeTakeFirst());
  }

  /** Whether nothing more will happen in a run unless it is resumed: it is finished, or has given up on its provider. */
  async isOver(id: string): Promise<boolean> {
    const run = await this.db
      .selectFrom("runs")
      .select(["finished_at", "owner"])
      .where("id", "=", id)
      .executeTakeFirst();
    if (!run || (run.owner !== null && !run.finished_at)) return false;
    return Boolean(
      run.finished_at ?? (await this.rollouts(id, { limit: 1, status: "queued" })).items[0]?.error,
    );
  }

  /** Why a run last waited for its provider, unless it has gone on since. */
  async pauseOf(id: string): Promise<Failure | undefined> {
    const latest = await this.trace.latest(id, ["dispatch.paused", "dispatch.continued"]);
    return latest?.data.error as Failure | undefined;
  }

  async isFinished(id: string): Promise<boolean> {
    return (await this.isOf(undefined, id)) && (await this.find(id)).finishedAt !== undefined;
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
  async list<Spec>({
    limit = 20,
    cursor,
    token,
  }: {
    limit?: number;
    cursor?: string;
    token?: string;
  }): Promise<Page<RunRecord<Spec>>> {
    const place = sql<string>`created_at || id`;
    const newest = this.db
      .selectFrom("runs")
      .selectAll()
      .where((row) => row.and({ token }))
      .orderBy(place, "desc")
      .limit(limit + 1);
    const rows = await (cursor ? newest.where(place, "<=", cursor) : newest).execute();
    const next = rows[limit];
    return { items: rows.slice(0, limit).map(recordOf<Spec>), next: next && next.created_at + next.id };
  }

  async unfinished<Spec>(): Promise<RunRecord<Spec>[]> {
    return (await this.db.selectFrom("runs").selectAll().where("finished_at", "is", null).execute()).map(
      recordOf<Spec>,
    );
  }

  async replaceSpec(id: string, spec: object): Promise<void> {
    await written(
      this.db
        .updateTable("runs")
        .set({ spec_json: JSON.stringify(spec) })
        .where("id", "=", id)
        .execute(),
    );
  }

  /** Takes a run that nobody is working on, and queues again all that has no result, and if asked what failed. */
  async claim(id: string, { retryFailed = false } = {}): Promise<void> {
    const wasPaused = (await this.pauseOf(id)) !== undefined;
    const claim = async (db: Db) => {
      // The write comes first, so that of two processes one waits for the other.
      const row = await db
        .updateTable("runs")
        .set({ seen_at: (row) => row.ref("seen_at") })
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
      await db
        .updateTable("rollouts")
        .set({ ...stateOf({ status: "queued" }), has_job: 0 })
        .where("run_id", "=", id)
        .where((row) => row.or([IS_OPEN, row("status", "=", "cancelled")]))
        .execute();
      if (retryFailed) await requeueFailed(db, id);
      if (wasPaused) await insertAll(db, "events", [eventRow(id, "dispatch.continued", {})]);
      if (row.finished_at || retryFailed) await checkRolloutQuota(db, row.token);
    };
    return transact(this.db, claim);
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

  /** Lets a run go. Its open rollouts get the ending, or else wait in the queue. If they wait, it is not finished. */
  release(id: string, ending?: Ending): Promise<void> {
    const isFinished = ending !== undefined && ending.status !== "queued";
    const release = async (db: Db) => {
      const changes = {
        owner: null,
        ...(isFinished && { finished_at: now(), cancelled: Number(ending.status === "cancelled") }),
      };
      const { numUpdatedRows } = await db
        .updateTable("runs")
        .set(changes)
        .where("id", "=", id)
        .where("owner", "=", this.#owner)
        .executeTakeFirst();
      if (!numUpdatedRows) return;
      const state = stateOf(ending ?? { status: "queued" });
      await db.updateTable("rollouts").set(state).where("run_id", "=", id).where(IS_OPEN).execute();
      if (ending)
        await insertAll(db, "events", [
          eventRow(id, isFinished ? "dispatch.finished" : "dispatch.paused", { error: ending.error }),
        ]);
    };
    return this.trace.flush(release);
  }

  /** A rollout's new state, its event and the trace so far are written together. A result is never replaced. */
  update(run: string, rollout: Rollout, type: string | undefined, more: object = {}): Promise<void> {
    const { id, ...row } = rowOf(rollout);
    const update = async (db: Db) => {
      const owned = db.selectFrom("runs").select("id").where("id", "=", run).where("owner", "=", this.#owner);
      const { numUpdatedRows } = await db
        .updateTable("rollouts")
        .set({ ...row, worker: this.#worker })
        .where("id", "=", id)
        .where(IS_OPEN)
        .where("run_id", "=", owned)
        .executeTakeFirst();
      if (!numUpdatedRows)
        throw new ProctorError("conflict", `Another process has taken over the run ${run}.`);
      if (type === undefined) return;
      const { task, group, status, score, error, pending } = rollout;
      await insertAll(db, "events", [
        eventRow(run, type, {
          rollout: id,
          task,
          group,
          status,
          score,
          error,
          pending,
          worker: this.#worker ?? undefined,
          ...more,
        }),
      ]);
    };
    return this.trace.flush(update);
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
    const rows = this.db.selectFrom("rollouts").select(BRIEF).where("run_id", "=", run).orderBy("position");
    return (await rows.execute()).map(briefOf);
  }
}
