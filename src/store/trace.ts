import type { Insertable } from "kysely";
import { type Db, insertAll } from "./database.js";
import type { TraceEvent } from "./records.js";
import type { Tables } from "./tables.js";

const FLUSH_AFTER_MS = 200;
/** While the store cannot be written, this many events wait. Older ones are dropped. */
const MOST_WAITING = 10_000;

export function eventRow(subject: string, type: string, data: object): Insertable<Tables["events"]> {
  return { subject, type, data_json: JSON.stringify(data), at: new Date().toISOString() };
}

/** The events of rollouts and sandboxes. They are written in batches, so that no command waits for the disk. */
export class Trace {
  #waiting: Insertable<Tables["events"]>[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly db: Db) {}

  add(subject: string, type: string, data: object = {}): void {
    if (this.#waiting.push(eventRow(subject, type, data)) > MOST_WAITING) this.#waiting.shift();
    // A failure here is reported by the next flush that somebody waits for.
    this.#timer ??= setTimeout(() => this.flush().catch(() => {}), FLUSH_AFTER_MS);
  }

  /** `more` is written in the same transaction. */
  async flush(more?: (db: Db) => Promise<void>): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const batch = this.#waiting.splice(0);
    if (batch.length === 0 && !more) return;
    try {
      await this.db.transaction().execute((db) => insertAll(db, "events", batch).then(() => more?.(db)));
    } catch (error) {
      this.#waiting.unshift(...batch);
      throw error;
    }
  }

  async of(subject: string, { after = 0, limit = -1 } = {}): Promise<TraceEvent[]> {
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
