import { setImmediate as breathe } from "node:timers/promises";
import { CompiledQuery } from "kysely";
import type { Db } from "./database.js";
import type { Rollout } from "./records.js";
import { IS_OPEN, rolloutOf, rowOf } from "./rollout-rows.js";
import { checkQuota } from "./tokens.js";

// These run inside a transaction, on more rollouts than should be in memory at once.

const BATCH = 500;

/** Inserts a run's rollouts, and returns how many there were. */
export async function insertRollouts(db: Db, run: string, rollouts: Iterable<Rollout>): Promise<number> {
  const rowAt = (rollout: Rollout, position: number) =>
    Object.assign(rowOf(rollout), { run_id: run, position });
  let batch: ReturnType<typeof rowAt>[] = [];
  let [count, statement] = [0, ""];
  for (const rollout of rollouts) {
    if (batch.push(rowAt(rollout, count++)) < BATCH) continue;
    // Building a statement takes longer than running it, so every full batch uses the same one.
    statement ||= db.insertInto("rollouts").values(batch).compile().sql;
    await db.executeQuery(CompiledQuery.raw(statement, batch.flatMap(Object.values)));
    batch = [];
    await breathe();
  }
  if (batch.length > 0) await db.insertInto("rollouts").values(batch).execute();
  return count;
}

/** Queues again the rollouts whose failure was not the agent's. Each keeps the record of that try. */
export async function requeueFailed(db: Db, run: string): Promise<void> {
  const failed = db
    .selectFrom("rollouts")
    .selectAll()
    .where("run_id", "=", run)
    .where("status", "in", ["failed", "blocked"]);
  for (let from = 0; ; ) {
    const rows = await failed.where("position", ">=", from).orderBy("position").limit(BATCH).execute();
    for (const row of rows) {
      from = row.position + 1;
      const {
        id,
        task,
        taskId,
        group,
        variant,
        tries,
        usage,
        regradeOf,
        earlier = [],
        error,
        attempt,
      } = rolloutOf(row);
      if (!error || error.blame === "agent") continue;
      const kept = {
        id,
        task,
        taskId,
        group,
        variant,
        tries,
        usage: regradeOf ? undefined : usage,
        regradeOf,
      };
      const queued = rowOf({
        ...kept,
        status: "queued",
        score: null,
        earlier: [...earlier, { error, attempt }],
      });
      await db
        .updateTable("rollouts")
        .set({ ...queued, has_job: 0 })
        .where("id", "=", id)
        .execute();
    }
    if (rows.length < BATCH) return;
  }
}

export function checkRolloutQuota(db: Db, token: string | null | undefined): Promise<void> {
  return checkQuota(db, token, "maxRollouts", (name) =>
    db
      .selectFrom("rollouts")
      .select(({ fn }) => fn.countAll<number>().as("count"))
      .where(IS_OPEN)
      .where("run_id", "in", db.selectFrom("runs").select("id").where("token", "=", name))
      .executeTakeFirstOrThrow(),
  );
}
