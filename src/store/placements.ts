import { type SelectQueryBuilder, sql } from "kysely";
import { z } from "zod";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import type { Page } from "./attempts.js";
import { type Db, insertAll, now, transact, written } from "./database.js";
import type { Tables } from "./tables.js";
import { checkQuota } from "./tokens.js";
import { liveWorkers } from "./workers.js";

export const Labels = z
  .record(z.string().regex(/^\w[\w./-]{0,62}$/), z.string().max(256))
  .refine(
    (labels) => Object.keys(labels).length <= LIMITS.labels,
    `must have at most ${LIMITS.labels} entries`,
  )
  .describe("The caller's own notes, by which sandboxes can be listed.");

export const Placement = z.object({
  id: z.string(),
  kind: z.enum(["sandbox", "bridge"]),
  task: z.string().optional(),
  image: z.string().optional(),
  labels: Labels.optional(),
  expiresAt: z.string().optional(),
  worker: z.string(),
  createdAt: z.string(),
});
export type Placement = z.output<typeof Placement>;

export const hasLabels = ({ labels = {} }: Placement, wanted: Record<string, string>): boolean =>
  Object.entries(wanted).every(([name, value]) => labels[name] === value);

const live = (db: Db) => db.selectFrom("sandboxes").where("worker", "in", liveWorkers(db).select("id"));

/**
 * Where each sandbox and bridge that was made over HTTP lives, and whose it is. One that has ended has no
 * worker. A named token's row stays, as it says whose the sandbox's attempts are.
 */
export class Placements {
  constructor(private readonly db: Db) {}

  /** Counts sandboxes that are about to start against a token's quota. Give the ids to `add` or to `end`. */
  async reserve(worker: string, token: string | undefined, count: number): Promise<string[]> {
    if (!token) return [];
    const rows = Array.from({ length: count }, () => ({
      id: newId("reserved"),
      worker,
      token,
      created_at: now(),
    }));
    await transact(this.db, async (db) => {
      await insertAll(db, "sandboxes", rows);
      await checkQuota(db, token, "maxSandboxes", () =>
        live(db)
          .select(({ fn }) => fn.countAll<number>().as("count"))
          .where("token", "=", token)
          .executeTakeFirstOrThrow(),
      );
    });
    return rows.map(({ id }) => id);
  }

  add(
    placements: Omit<Placement, "createdAt">[],
    token: string | undefined,
    reserved: string[] = [],
  ): Promise<void> {
    const rows = placements.map(({ id, worker, ...rest }) => ({
      ...{ id, worker, token: token ?? null, created_at: now() },
      record_json: JSON.stringify(rest),
    }));
    return transact(this.db, async (db) => {
      if (reserved.length > 0) await db.deleteFrom("sandboxes").where("id", "in", reserved).execute();
      await insertAll(db, "sandboxes", rows);
    });
  }

  async noteExpiry(id: string, expiresAt: string | undefined): Promise<void> {
    const row = await this.db
      .selectFrom("sandboxes")
      .select("record_json")
      .where("id", "=", id)
      .executeTakeFirst();
    if (!row?.record_json) return;
    const record_json = JSON.stringify({ ...JSON.parse(row.record_json), expiresAt });
    await written(this.db.updateTable("sandboxes").set({ record_json }).where("id", "=", id).execute());
  }

  async end(ids: string[]): Promise<void> {
    if (ids.length > 0)
      await this.#end((db) => db.selectFrom("sandboxes").select("id").where("id", "in", ids));
  }

  /** Of the workers that are no longer listed. */
  endOrphans(): Promise<void> {
    return this.#end((db) =>
      db
        .selectFrom("sandboxes")
        .select("id")
        .where("worker", "is not", null)
        .where("worker", "not in", db.selectFrom("workers").select("id")),
    );
  }

  #end(which: (db: Db) => SelectQueryBuilder<Tables, "sandboxes", { id: string }>): Promise<void> {
    return transact(this.db, async (db) => {
      await db.deleteFrom("sandbox_tokens").where("sandbox", "in", which(db)).execute();
      await db
        .deleteFrom("sandboxes")
        .where("id", "in", which(db))
        .where((row) => row.or([row("token", "is", null), row("record_json", "is", null)]))
        .execute();
      await db.updateTable("sandboxes").set({ worker: null }).where("id", "in", which(db)).execute();
    });
  }

  find(id: string): Promise<{ worker: string | null; token: string | null } | undefined> {
    return this.db
      .selectFrom("sandboxes")
      .select(["worker", "token"])
      .where("id", "=", id)
      .executeTakeFirst();
  }

  /** Those that are live, newest first. */
  async list({
    token,
    limit,
    cursor,
  }: {
    token?: string;
    limit: number;
    cursor?: string;
  }): Promise<Page<Placement>> {
    const place = sql<string>`created_at || id`;
    const newest = live(this.db)
      .selectAll()
      .where("record_json", "is not", null)
      .where((row) => row.and({ token }))
      .orderBy(place, "desc")
      .limit(limit + 1);
    const rows = await (cursor ? newest.where(place, "<=", cursor) : newest).execute();
    const items = rows.map(
      ({ id, worker, created_at, record_json }): Placement => ({
        id,
        ...JSON.parse(record_json as string),
        worker,
        createdAt: created_at,
      }),
    );
    const next = items[limit];
    return { items: items.slice(0, limit), next: next && next.createdAt + next.id };
  }

  async countByWorker(): Promise<Map<string | null, number>> {
    const rows = await live(this.db)
      .select(({ fn }) => ["worker", fn.countAll<number>().as("count")])
      .groupBy("worker")
      .execute();
    return new Map(rows.map(({ worker, count }) => [worker, count]));
  }
}
