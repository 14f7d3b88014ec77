import { type Db, written } from "./database.js";
import type { Rollout } from "./records.js";
import { type Ending, IS_OPEN, rolloutOf, stateOf } from "./rollout-rows.js";

/** What a fleet asks about the rollouts that have no result yet. */
export class Backlog {
  constructor(private readonly db: Db) {}

  /** The first of a run, in the order of its plan. */
  first(run: string, limit: number): Promise<{ position: number; has_job: number }[]> {
    return this.#open()
      .select(["position", "has_job"])
      .where("run_id", "=", run)
      .orderBy("position")
      .limit(limit)
      .execute();
  }

  /** Notes that a run's rollouts in a range go to the queue. Gives the positions that nobody had noted before. */
  async markQueued(run: string, from: number, to: number): Promise<number[]> {
    // Those that a worker has locked have a job already, and are not worth waiting for.
    const unmarked = this.#open()
      .select("id")
      .where("run_id", "=", run)
      .where((row) => row.between("position", from, to))
      .where("has_job", "=", 0)
      .forUpdate()
      .skipLocked();
    const update = this.db.updateTable("rollouts").set({ has_job: 1 }).where("id", "in", unmarked);
    return (await written(update.returning("position").execute())).map(({ position }) => position);
  }

  /** The rollouts of one team, with or without a result. There are none once the run has another owner. */
  async rolloutsAt(
    { id, owner }: { id: string; owner: string },
    position: number,
    count: number,
  ): Promise<Rollout[]> {
    const rows = await this.db
      .selectFrom("rollouts")
      .selectAll()
      .where(
        "run_id",
        "=",
        this.db
          .selectFrom("runs")
          .select("id")
          .where((row) => row.and({ id, owner })),
      )
      .where((row) => row.between("position", position, position + count - 1))
      .orderBy("position")
      .execute();
    return rows.map(rolloutOf);
  }

  /** Of all runs. */
  async waiting(): Promise<number> {
    const counted = this.#open().select(({ fn }) => fn.countAll<number>().as("count"));
    return (await counted.where("status", "=", "queued").executeTakeFirstOrThrow()).count;
  }

  async spent(run: string): Promise<{ tokens: number; cost: number }> {
    const { tokens, cost } = await this.db
      .selectFrom("rollouts")
      .select(({ fn }) => [fn.sum<number>("tokens").as("tokens"), fn.sum<number | null>("cost").as("cost")])
      .where("run_id", "=", run)
      .executeTakeFirstOrThrow();
    return { tokens, cost: cost ?? 0 };
  }

  /** Gives an ending to those that have not started. */
  async endQueued(run: string, ending: Ending): Promise<void> {
    const update = this.db.updateTable("rollouts").set(stateOf(ending));
    await written(update.where("run_id", "=", run).where("status", "=", "queued").execute());
  }

  /** Whether a budget kept any from starting. */
  async isBlocked(run: string): Promise<boolean> {
    const blocked = this.db
      .selectFrom("rollouts")
      .select("id")
      .where("run_id", "=", run)
      .where("status", "=", "blocked");
    return Boolean(
      await blocked.where("error_json", "like", '{"code":"budget_spent"%').limit(1).executeTakeFirst(),
    );
  }

  async workerOf(rollout: string): Promise<string | undefined> {
    return (
      (await this.#open().select("worker").where("id", "=", rollout).executeTakeFirst())?.worker ?? undefined
    );
  }

  /** Who owns each of some runs, or of all that are unfinished. */
  owners(runs?: string[]): Promise<{ id: string; owner: string | null }[]> {
    const unfinished = this.db.selectFrom("runs").select(["id", "owner"]).where("finished_at", "is", null);
    return (runs ? unfinished.where("id", "in", runs) : unfinished).orderBy("created_at").execute();
  }

  #open() {
    return this.db.selectFrom("rollouts").where(IS_OPEN);
  }
}
