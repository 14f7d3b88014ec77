import type { Tree } from "../tree/tree.js";
import { Attempts } from "./attempts.js";
import { Backlog } from "./backlog.js";
import { type Db, now, openDatabase, transact, written } from "./database.js";
import { Environments } from "./environments.js";
import { Placements } from "./placements.js";
import type { Postgres } from "./postgres.js";
import type { SharedItem } from "./records.js";
import { Runs, type Tenure } from "./runs.js";
import { Snapshots } from "./snapshots.js";
import { Tokens } from "./tokens.js";
import { Trace } from "./trace.js";
import { blobOf, readTree } from "./tree-blob.js";
import { Trees } from "./trees.js";
import { Workers } from "./workers.js";

export interface StoreOptions {
  /** Postgres, in place of the SQLite file in the folder. */
  databaseUrl?: string;
  /** Seconds that a query waits for a Postgres that has gone away; 60 unless given. */
  patience?: number;
  log?(line: string): void;
}

/** Results, submissions, traces and uploaded tasks, in SQLite or in Postgres. */
export class Store {
  readonly trace: Trace;
  readonly runs: Runs;
  readonly trees: Trees;
  readonly attempts: Attempts;
  readonly environments: Environments;
  readonly tokens: Tokens;
  readonly workers: Workers;
  /** @internal */
  readonly placements: Placements;
  /** @internal */
  readonly snapshots: Snapshots;
  /** @internal */
  readonly backlog: Backlog;
  /** @internal */
  readonly postgres: Postgres | undefined;

  private constructor(
    readonly folder: string,
    private readonly db: Db,
    postgres?: Postgres,
    tenure?: Tenure,
  ) {
    this.postgres = postgres;
    this.trace = new Trace(db, tenure?.guard);
    this.runs = new Runs(db, this.trace, tenure);
    this.trees = new Trees(db);
    this.attempts = new Attempts(db, tenure?.guard);
    this.environments = new Environments(db);
    this.tokens = new Tokens(db);
    this.workers = new Workers(db);
    this.placements = new Placements(db);
    this.snapshots = new Snapshots(db);
    this.backlog = new Backlog(db);
  }

  static async open(folder: string, { databaseUrl, ...options }: StoreOptions = {}): Promise<Store> {
    if (!databaseUrl) return new Store(folder, await openDatabase(folder));
    const postgres = await (await import("./postgres.js")).openPostgres(databaseUrl, options);
    return new Store(folder, postgres.db, postgres);
  }

  /** Its folder, or its database without the password. */
  get name(): string {
    return this.postgres?.name ?? this.folder;
  }

  /** @internal The same store, for one who may write results, attempts and events only while a tenure lasts. */
  under(tenure: Tenure): Store {
    return new Store(this.folder, this.db, this.postgres, tenure);
  }

  async close(): Promise<void> {
    await this.trace.flush().finally(() => {
      this.postgres?.stopWaiting();
      return this.db.destroy();
    });
  }

  async saveTask(id: string, name: string, files: Tree, token?: string): Promise<void> {
    const row = { id, name, archive: await blobOf(files), created_at: now() };
    await transact(this.db, async (db) => {
      await db
        .insertInto("tasks")
        .values(row)
        .onConflict((old) => old.doNothing())
        .execute();
      if (token)
        await db
          .insertInto("task_owners")
          .values({ task_id: id, token })
          .onConflict((old) => old.doNothing())
          .execute();
    });
  }

  taskFiles(id: string): Promise<Tree | undefined> {
    return readTree(this.db, "tasks", id);
  }

  async hasUploaded(token: string, task_id: string): Promise<boolean> {
    const owners = this.db.selectFrom("task_owners").select("token");
    return Boolean(await owners.where((row) => row.and({ token, task_id })).executeTakeFirst());
  }

  /** Adds a note or a skill, or replaces it if its creator is the same. Says whether it did. */
  async share(team: string, { createdAt, ...item }: SharedItem): Promise<boolean> {
    const insert = this.db
      .insertInto("shared_items")
      .values({ team, ...item, created_at: createdAt })
      .onConflict((old) =>
        old
          .columns(["team", "kind", "name"])
          .doUpdateSet({ tree: item.tree })
          .where("shared_items.creator", "=", item.creator),
      );
    return Boolean((await written(insert.executeTakeFirst())).numInsertedOrUpdatedRows);
  }

  sharedItems(team: string): Promise<SharedItem[]> {
    const columns = ["kind", "name", "creator", "tree", "created_at as createdAt"] as const;
    return this.db
      .selectFrom("shared_items")
      .select(columns)
      .where("team", "=", team)
      .orderBy("created_at")
      .execute();
  }
}
