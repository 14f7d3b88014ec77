import type { Tree } from "../task/tree.js";
import { Attempts } from "./attempts.js";
import { type Db, openDatabase, written } from "./database.js";
import { Environments } from "./environments.js";
import type { SharedItem } from "./records.js";
import { Runs } from "./runs.js";
import { Trace } from "./trace.js";
import { blobOf, treeOf } from "./tree-blob.js";
import { Trees } from "./trees.js";

const now = () => new Date().toISOString();

/** Results, submissions, traces and uploaded tasks. */
export class Store {
  readonly trace: Trace;
  readonly runs: Runs;
  readonly trees: Trees;
  readonly attempts: Attempts;
  readonly environments: Environments;

  private constructor(
    readonly folder: string,
    private readonly db: Db,
  ) {
    this.trace = new Trace(db);
    this.runs = new Runs(db, this.trace);
    this.trees = new Trees(db);
    this.attempts = new Attempts(db);
    this.environments = new Environments(db);
  }

  static async open(folder: string): Promise<Store> {
    return new Store(folder, await openDatabase(folder));
  }

  async close(): Promise<void> {
    await written(this.trace.flush()).finally(() => this.db.destroy());
  }

  async saveTask(id: string, name: string, files: Tree): Promise<void> {
    const row = { id, name, archive: await blobOf(files), created_at: now() };
    await written(
      this.db
        .insertInto("tasks")
        .values(row)
        .onConflict((old) => old.doNothing())
        .execute(),
    );
  }

  async taskFiles(id: string): Promise<Tree | undefined> {
    const row = await this.db.selectFrom("tasks").select("archive").where("id", "=", id).executeTakeFirst();
    return row && treeOf(row.archive);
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
