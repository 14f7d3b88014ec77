import { setTimeout as sleep } from "node:timers/promises";
import { Kysely, PostgresDialect, type PostgresPool } from "kysely";
import pg from "pg";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { type Db, Undone } from "./database.js";
import { MIGRATIONS, migrate } from "./migrations.js";
import { openPool, reasonOf } from "./postgres-pool.js";
import { databaseAddress } from "./postgres-url.js";
import { POSTGRES_SCHEMA, type Tables } from "./tables.js";

const RETRY_MS = 500;

export interface Postgres {
  db: Db;
  /** BullMQ shares it, and so its search path is BullMQ's schema. */
  pool: pg.Pool;
  /** The URL without its password. */
  name: string;
  host: string;
  /** Ends every wait for the database. */
  stopWaiting(): void;
}

export interface PostgresOptions {
  /** Seconds that a query waits for a database that has gone away. */
  patience?: number;
  log?(line: string): void;
}

/** Postgres said nothing, or that it is going, starting or full. */
function isLost(error: unknown): boolean {
  return !(error instanceof pg.DatabaseError) || /^(08|57P0[1-35]|25P03|53300)/.test(error.code ?? "");
}

/** Text in Postgres cannot hold NUL. What is stored whole is JSON, which has none; this is for names that are looked up. */
const storable = (value: unknown) => (typeof value === "string" ? value.replaceAll("\0", "\uFFFD") : value);

type Patiently = <T>(action: () => Promise<T>) => Promise<T>;

/**
 * A connection that outlives the database. A lone statement is sent again, so each must be safe to repeat.
 * A transaction is either committed, or throws `Undone`.
 */
class Connection {
  #client: pg.PoolClient | undefined;
  #transaction: string | undefined;

  constructor(
    private readonly pool: pg.Pool,
    private readonly patiently: Patiently,
  ) {}

  async query(text: string, values: unknown[]): Promise<unknown> {
    const transaction = this.#transaction;
    if (text === "begin") {
      const results = await this.patiently(() =>
        this.#send("begin; select pg_current_xact_id()::text as id"),
      );
      this.#transaction = (results as unknown as pg.QueryResult[])[1]?.rows[0].id;
      return { rows: [] };
    }
    if (text === "commit" || text === "rollback") this.#transaction = undefined;
    if (text === "rollback")
      return (await this.#client?.query(text).catch(() => this.release(true))) ?? { rows: [] };
    if (transaction === undefined) return this.patiently(() => this.#send(text, values));
    try {
      return await this.#send(text, values);
    } catch (cause) {
      const isDeadlock = codeOf(cause) === "40P01";
      if (!isLost(cause) && !isDeadlock) throw cause;
      if (text === "commit" && !isDeadlock && (await this.#wasCommitted(transaction))) return { rows: [] };
      throw new Undone(messageOf(cause), { cause });
    }
  }

  #wasCommitted(transaction: string): Promise<boolean> {
    return this.patiently(async () => {
      // After a crash, the id of one that never reached the disk is in the future.
      const { rows } = await this.#send("select pg_xact_status($1::xid8) as status", [transaction]).catch(
        (error) => (codeOf(error) === "22023" ? { rows: [] } : Promise.reject(error)),
      );
      if (rows[0]?.status === "in progress") throw new Error("a commit was not answered");
      return rows[0]?.status === "committed";
    });
  }

  async #send(text: string, values?: unknown[]): Promise<pg.QueryResult> {
    this.#client ??= await this.pool.connect();
    try {
      return await this.#client.query(text, values?.map(storable));
    } catch (error) {
      if (isLost(error)) this.release(true);
      throw error;
    }
  }

  release(isBroken = false): void {
    this.#client?.release(isBroken);
    this.#client = undefined;
  }
}

/** Connects and migrates. A database that does not answer now is an error; one that goes away later is waited for. */
export async function openPostgres(
  text: string,
  { patience = 60, log }: PostgresOptions = {},
): Promise<Postgres> {
  const address = databaseAddress(text);
  const { name } = address;
  const notOpened = (cause: unknown) => {
    const message = `Could not open the store ${name} (from PROCTOR_DATABASE_URL): ${reasonOf(cause)}.`;
    return new ProctorError("store_failed", message, { cause });
  };
  // It takes up to two such spans to find that a connection is silent.
  const silenceMs = 1000 * Math.min(Math.max(patience / 2, 1), 10);
  const { pool, host, failOver } = await openPool(address, silenceMs).catch((cause) =>
    Promise.reject(notOpened(cause)),
  );
  let [isWaiting, isDown] = [false, false];
  const patiently: Patiently = async (action) => {
    for (const end = Date.now() + patience * 1000; ; await sleep(RETRY_MS)) {
      try {
        const result = await action();
        if (isDown) log?.("The database is back.");
        isDown = false;
        return result;
      } catch (cause) {
        if (!isLost(cause) || !isWaiting) throw cause;
        const message = `The database ${name} does not answer: ${reasonOf(cause)}.`;
        if (!isDown) log?.(`${message} Waiting for it.`);
        isDown = true;
        if (Date.now() > end) throw new ProctorError("store_failed", message, { cause });
        await failOver();
      }
    }
  };
  const connections = { connect: async () => new Connection(pool, patiently), end: () => pool.end() };
  const dialect = new PostgresDialect({ pool: connections as unknown as PostgresPool });
  const db = new Kysely<Tables>({ dialect }).withSchema(POSTGRES_SCHEMA);
  try {
    await migrate(db, MIGRATIONS, "postgres");
  } catch (cause) {
    await db.destroy();
    throw notOpened(cause);
  }
  isWaiting = true;
  const stopWaiting = () => {
    isWaiting = false;
  };
  return { db, pool, name, host, stopWaiting };
}
