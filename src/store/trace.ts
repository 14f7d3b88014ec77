import type { Insertable } from "kysely";
import { masked, type Secrets } from "../mask-secrets.js";
import { type Db, type Guard, insertAll, now, transact } from "./database.js";
import type { TraceEvent } from "./records.js";
import type { Tables } from "./tables.js";

const FLUSH_AFTER_MS = 200;
/** While the store cannot be written, this many events wait. Older ones are dropped. */
const MOST_WAITING = 10_000;

export function eventRow(subject: string, type: string, data: object): Insertable<Tables["events"]> {
  return { subject, type, data_json: JSON.stringify(data), at: now() };
}

/** The events of rollouts and sandboxes. They are written in batches, so that no command waits for the disk. */
export class Trace {
  /** What is masked in every event. */
  readonly secrets: Secrets = {};
  #waiting: Insertable<Tables["events"]>[] = [];
  #timer: NodeJS.Timeout | undefined;
  #flushed: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly db: Db,
    private readonly guard?: Guard,
  ) {}

  add(subject: string, type: string, data: object = {}): void {
    if (this.#waiting.push(eventRow(subject, type, masked(data, this.secrets))) > MOST_WAITING)
      this.#waiting.shift();
    // A failure here is reported by the next flush that somebody waits for.
    this.#timer ??= setTimeout(() => this.flush().catch(() => {}), FLUSH_AFTER_MS);
  }

  /** `more` is written in the same transaction. Flushes take turns, which keeps the events in order. */
  flush(more?: (db: Db) => Promise<void>): Promise<void> {
    const flushing = this.#flushed.then(() => this.#write(more));
    this.#flushed = flushing.catch(() => {});
    return flushing;
  }

  async #write(more?: (db: Db) => Promise<void>): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const batch = this.#waiting.splice(0);
    if (batch.length === 0 && !more) return;
    try {
      await transact(this.db, async (db) => {
        await this.guard?.(db);
        await insertAll(db, "events", batch);
        await more?.(db);
      });
    } catch (error) {
      this.#waiting.unshift(...batch);
      throw error;
    }
  }

  /** A subject's latest event that has one of the given types. */
  async latest(subject: string, types: string[]): Promise<Pick<TraceEvent, "type" | "data"> | undefined> {
    const events = this.db.selectFrom("events").select(["type", "data_json"]).where("subject", "=", subject);
    const row = await events.where("type", "in", types).orderBy("id", "desc").limit(1).executeTakeFirst();
    return row && { type: row.type, data: JSON.parse(row.data_json) };
  }

  /** The id of a subject's latest event, or 0. */
  async lastOf(subject: string): Promise<number> {
    const latest = this.db
      .selectFrom("events")
      .select("id")
      .where("subject", "=", subject)
      .orderBy("id", "desc");
    return (await latest.limit(1).executeTakeFirst())?.id ?? 0;
  }

  async of(subject: string, { after = 0, limit = Number.MAX_SAFE_INTEGER } = {}): Promise<TraceEvent[]> {
    await this.flush();
    const rows = await this.db
      .selectFrom("events")
      .selectAll()
      .where("subject", "=", subject)
      .where("id", ">", after)
      .orderBy("id")
      .limit(limit)
      .execute();
    return rows.map(({ id, type, at, data_json }) => ({ id, type, at, data: JSON.parse(data_json) }));
  }
}
