import { ProctorError } from "../errors.js";
import { hashTree, type Tree } from "../task/tree.js";
import { Attempts } from "./attempts.js";
import { type Db, insertAll, openDatabase, written } from "./database.js";
import { Environments } from "./environments.js";
import type { Rollout, SharedItem } from "./records.js";
import type { Tables } from "./tables.js";
import { Trace } from "./trace.js";
import { blobOf, treeOf } from "./tree-blob.js";

const now = () => new Date().toISOString();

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

/** Results, submissions, traces and uploaded tasks. */
export class Store {
  readonly trace: Trace;
  readonly attempts: Attempts;
  readonly environments: Environments;

  private constructor(
    readonly folder: string,
    private readonly db: Db,
  ) {
    this.trace = new Trace(db);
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

  /** Writes down a run with all its rollouts, or nothing. */
  async createRun(id: string, spec: object, rollouts: Rollout[]): Promise<void> {
    const rows = rollouts.map((rollout, position) => ({ ...rowOf(rollout), run_id: id, position }));
    const create = async (db: Db) => {
      const run = { id, spec_json: JSON.stringify(spec), created_at: now() };
      const made = await db
        .insertInto("runs")
        .values(run)
        .onConflict((old) => old.doNothing())
        .executeTakeFirst();
      if (!made.numInsertedOrUpdatedRows)
        throw new ProctorError("conflict", `A run named ${id} exists. Choose another id.`);
      await insertAll(db, "rollouts", rows);
    };
    await written(this.db.transaction().execute(create));
  }

  async finishRun(id: string): Promise<void> {
    await written(this.db.updateTable("runs").set({ finished_at: now() }).where("id", "=", id).execute());
  }

  /** The id of a run that is stored: the one named, or else the latest. */
  async findRun(id?: string): Promise<string> {
    const latest = this.db.selectFrom("runs").select("id").orderBy("created_at", "desc").limit(1);
    const run = await (id === undefined ? latest : latest.where("id", "=", id)).executeTakeFirst();
    if (run) return run.id;
    throw new ProctorError(
      "not_found",
      `There is no run${id === undefined ? "" : ` ${id}`} in ${this.folder}.`,
    );
  }

  /** The trace so far is written first, so that a stored result has its own. */
  async updateRollout(rollout: Rollout): Promise<void> {
    await written(this.trace.flush());
    const { id, ...row } = rowOf(rollout);
    await written(this.db.updateTable("rollouts").set(row).where("id", "=", id).execute());
  }

  async rollouts(runId: string): Promise<Rollout[]> {
    const rows = await this.db
      .selectFrom("rollouts")
      .selectAll()
      .where("run_id", "=", runId)
      .orderBy("position")
      .execute();
    return rows.map(({ id, task, task_id, status, score, result_json }) => ({
      ...{ id, task, taskId: task_id, status, score },
      ...JSON.parse(result_json),
    }));
  }

  /** Equal trees are stored once. Gives the tree's id. */
  async saveTree(tree: Tree): Promise<string> {
    const id = hashTree(tree);
    if (await this.db.selectFrom("trees").select("id").where("id", "=", id).executeTakeFirst()) return id;
    const row = { id, archive: await blobOf(tree) };
    await written(
      this.db
        .insertInto("trees")
        .values(row)
        .onConflict((old) => old.doNothing())
        .execute(),
    );
    return id;
  }

  /** No id stands for an empty tree. */
  async tree(id: string | undefined): Promise<Tree> {
    if (id === undefined) return [];
    return treeOf(
      (await this.db.selectFrom("trees").select("archive").where("id", "=", id).executeTakeFirstOrThrow())
        .archive,
    );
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
