import { messageOf, ProctorError } from "../errors.js";
import { hashTree, type Tree } from "../task/tree.js";
import { type Db, insertAll, openDatabase } from "./database.js";
import type { Attempt, Rollout } from "./records.js";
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

  private constructor(
    readonly folder: string,
    private readonly db: Db,
  ) {
    this.trace = new Trace(db);
  }

  static async open(folder: string): Promise<Store> {
    return new Store(folder, await openDatabase(folder));
  }

  async close(): Promise<void> {
    await this.#write(this.trace.flush()).finally(() => this.db.destroy());
  }

  async saveTask(id: string, name: string, files: Tree): Promise<void> {
    const row = { id, name, archive: await blobOf(files), created_at: now() };
    await this.#write(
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
    await this.#write(this.db.transaction().execute(create));
  }

  async finishRun(id: string): Promise<void> {
    await this.#write(this.db.updateTable("runs").set({ finished_at: now() }).where("id", "=", id).execute());
  }

  /** The trace so far is written first, so that a stored result has its own. */
  async updateRollout(rollout: Rollout): Promise<void> {
    await this.#write(this.trace.flush());
    const { id, ...row } = rowOf(rollout);
    await this.#write(this.db.updateTable("rollouts").set(row).where("id", "=", id).execute());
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

  /** Equal changes are stored once. Gives their id. */
  async saveSubmission(changes: Tree): Promise<string> {
    const id = hashTree(changes);
    if (await this.db.selectFrom("submissions").select("id").where("id", "=", id).executeTakeFirst())
      return id;
    const row = { id, changes: await blobOf(changes) };
    await this.#write(
      this.db
        .insertInto("submissions")
        .values(row)
        .onConflict((old) => old.doNothing())
        .execute(),
    );
    return id;
  }

  async submission(id: string): Promise<Tree | undefined> {
    const row = await this.db
      .selectFrom("submissions")
      .select("changes")
      .where("id", "=", id)
      .executeTakeFirst();
    return row && treeOf(row.changes);
  }

  async saveAttempt(subject: string, taskId: string, attempt: Attempt): Promise<void> {
    const { id, task, submission, answer, message, createdAt, ...grade } = attempt;
    const row: Tables["attempts"] = {
      ...{ id, subject, task, task_id: taskId, submission_id: submission ?? null, created_at: createdAt },
      ...{ answer_json: JSON.stringify(answer ?? null), message_json: JSON.stringify(message ?? null) },
      ...{ score: grade.score, grade_json: JSON.stringify(grade) },
    };
    await this.#write(this.db.insertInto("attempts").values(row).execute());
  }

  /** The attempts of a rollout or a sandbox, oldest first. */
  async attempts(subject: string): Promise<Attempt[]> {
    const rows = await this.db
      .selectFrom("attempts")
      .selectAll()
      .where("subject", "=", subject)
      .orderBy("created_at")
      .execute();
    return rows.map((row) => ({
      ...{
        id: row.id,
        task: row.task,
        submission: row.submission_id ?? undefined,
        createdAt: row.created_at,
      },
      ...{
        answer: JSON.parse(row.answer_json) ?? undefined,
        message: JSON.parse(row.message_json) ?? undefined,
      },
      ...JSON.parse(row.grade_json),
    }));
  }

  async #write(query: Promise<unknown>): Promise<void> {
    try {
      await query;
    } catch (cause) {
      if (cause instanceof ProctorError) throw cause;
      throw new ProctorError(
        "store_failed",
        `Could not write to the store in ${this.folder}: ${messageOf(cause)}.`,
        { cause },
      );
    }
  }
}
