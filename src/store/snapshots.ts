import { z } from "zod";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { newId } from "../new-id.js";
import { type Db, now, transact, written } from "./database.js";

export const SnapshotInfo = z.object({
  id: z.string(),
  name: z.string().optional(),
  sandbox: z.string().describe("The sandbox that it was taken of."),
  task: z.string().optional(),
  image: z.string().optional(),
  bytes: z.number().describe("What it takes in the store."),
  createdAt: z.string(),
});
export type SnapshotInfo = z.output<typeof SnapshotInfo>;

/** A snapshot that is still unfinished after this long was left by a process that died. */
const ABANDONED_MS = 86_400_000;
/** The start of an owner that is a rollout. No token's name has a space. */
const KEPT = "kept by ";

/** Named snapshots. Each has a record, which says how to start from it, and numbered parts, which hold its files. */
export class Snapshots {
  constructor(
    private readonly db: Db,
    private readonly token?: string,
  ) {}

  /** A named token's own. The server's token sees every snapshot, but finds only its own by name. */
  of(token: string | undefined): Snapshots {
    return new Snapshots(this.db, token);
  }

  /** Those that one rollout has kept for a regrade. They count against no token, and are not listed. */
  keptBy(rollout: string): Snapshots {
    return this.of(KEPT + rollout);
  }

  /** The snapshots that rollouts kept before a time. */
  async keptBefore(time: Date): Promise<SnapshotInfo[]> {
    const rows = await this.#finished()
      .where("owner", "like", `${KEPT}%`)
      .where("created_at", "<", time.toISOString())
      .execute();
    return rows.map(({ record_json }) => SnapshotInfo.parse(JSON.parse(record_json as string)));
  }

  /** Reserves an id. Until `finish`, the snapshot is neither listed nor found. */
  async begin(name: string | undefined): Promise<string> {
    const [id, owner] = [newId("snapshot"), this.token ?? ""];
    const stale = await this.db
      .selectFrom("snapshots")
      .select("id")
      .where("record_json", "is", null)
      .where("created_at", "<", new Date(Date.now() - ABANDONED_MS).toISOString())
      .execute();
    for (const old of stale) await this.remove(old.id);
    const own = await this.db.selectFrom("snapshots").select("name").where("owner", "=", owner).execute();
    if (own.length >= LIMITS.snapshots)
      throw new ProctorError(
        "quota_exceeded",
        `A token may keep ${LIMITS.snapshots} snapshots. Delete one first.`,
      );
    if (own.some((each) => each.name === name)) throw nameTaken(name);
    await written(this.db.insertInto("snapshots").values({ id, owner, created_at: now() }).execute());
    return id;
  }

  async addPart(snapshot: string, position: number, content: Uint8Array): Promise<void> {
    await written(this.db.insertInto("snapshot_parts").values({ snapshot, position, content }).execute());
  }

  /** The name is taken only now, so that an unfinished snapshot never holds one. */
  async finish(record: SnapshotInfo): Promise<void> {
    const { id, name = null } = record;
    const update = this.db.updateTable("snapshots").set({ name, record_json: JSON.stringify(record) });
    await written(update.where("id", "=", id).execute()).catch(async (error) => {
      throw name && (await this.find(name).catch(() => undefined)) ? nameTaken(name) : error;
    });
  }

  async part(snapshot: string, position: number): Promise<Uint8Array> {
    const parts = this.db.selectFrom("snapshot_parts").select("content");
    const row = await parts.where((each) => each.and({ snapshot, position })).executeTakeFirst();
    if (row) return new Uint8Array(row.content);
    throw new ProctorError("not_found", `The snapshot ${snapshot} was deleted while it was being read.`);
  }

  async find<Saved extends SnapshotInfo>(idOrName: string): Promise<Saved> {
    // Postgres refuses text that holds NUL.
    const key = idOrName.replaceAll("\0", " ");
    const row = await this.#finished()
      .where((each) => each.or([each("id", "=", key), each.and({ name: key, owner: this.token ?? "" })]))
      .executeTakeFirst();
    if (row) return JSON.parse(row.record_json as string);
    throw new ProctorError("not_found", `There is no snapshot ${idOrName}.`);
  }

  /** Newest first. */
  async list(): Promise<SnapshotInfo[]> {
    const rows = await this.#finished()
      .where("owner", "not like", `${KEPT}%`)
      .orderBy("created_at", "desc")
      .execute();
    return rows.map(({ record_json }) => SnapshotInfo.parse(JSON.parse(record_json as string)));
  }

  remove(id: string): Promise<void> {
    return transact(this.db, async (db) => {
      await db.deleteFrom("snapshots").where("id", "=", id).execute();
      await db.deleteFrom("snapshot_parts").where("snapshot", "=", id).execute();
    });
  }

  #finished() {
    const all = this.db.selectFrom("snapshots").select("record_json").where("record_json", "is not", null);
    return this.token === undefined ? all : all.where("owner", "=", this.token);
  }
}

const nameTaken = (name: string | undefined) =>
  new ProctorError(
    "conflict",
    `There is a snapshot named ${name} already. Delete it, or choose another name.`,
  );
