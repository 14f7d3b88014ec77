import type { Socket } from "node:net";
import pg from "pg";
import { codeOf, messageOf } from "../errors.js";
import type { DatabaseAddress } from "./postgres-url.js";

/** Of one process, for the store and the queue together. A worker listens for jobs on one of them. */
const CONNECTIONS = 5;
/** A frozen process must not keep rows locked. Postgres ends its transaction after this long. */
const IDLE_TRANSACTION_MS = 10_000;
const QUEUE_SCHEMA = "bullmq";
const TOO_MANY_CONNECTIONS = "53300";
const POOLER =
  "it is behind a pooler such as PgBouncer. The queue needs LISTEN and settings that last for a session, so use the database's direct address";

/** Node reports a refusal at several addresses with no message. */
/** The driver's and the server's words for the usual mistakes, and what to do about each. */
const ADVICE: [RegExp, string][] = [
  [
    /^SASL: .*password must be a string/,
    "the server asks for a password. Put it in the URL, in PGPASSWORD or in ~/.pgpass",
  ],
  [/^permission denied for database.*/, "$&. The role needs the CREATE privilege on it"],
  [/^timeout expired/, "$&, and no Postgres server has answered"],
];

export const reasonOf = (error: unknown) =>
  ADVICE.reduce((text, [words, advice]) => text.replace(words, advice), messageOf(error)) || codeOf(error);

function withSettings(config: pg.ClientConfig): pg.ClientConfig {
  return {
    ...config,
    options: `${config.options ?? ""} -c search_path=${QUEUE_SCHEMA}`,
    idle_in_transaction_session_timeout: IDLE_TRANSACTION_MS,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
  };
}

const socketOf = (client: pg.ClientBase) => (client as pg.Client).connection.stream as Socket;

/** Asks one question on a connection of its own. */
async function askOnce(config: pg.ClientConfig, text: string, values?: unknown[]) {
  const client = new pg.Client({ ...config, query_timeout: config.connectionTimeoutMillis }).on(
    "error",
    () => {},
  );
  try {
    await client.connect();
    return (await client.query(text, values)).rows[0];
  } finally {
    // The server may be silent, so nothing waits for its goodbye.
    void client.end();
    socketOf(client).destroySoon();
  }
}

/** Throws unless a connection with these settings reaches a server that Proctor can use. */
async function checkServer(config: pg.ClientConfig): Promise<void> {
  const settings = ["search_path", "idle_in_transaction_session_timeout", "transaction_read_only"];
  const found = await askOnce(
    config,
    `select ${settings.map((name) => `current_setting('${name}') as ${name}`).join()}`,
  ).catch((cause) => {
    throw /unsupported startup parameter/.test(messageOf(cause)) ? new Error(POOLER, { cause }) : cause;
  });
  // A pooler may also be told to ignore those settings.
  if (found.search_path !== QUEUE_SCHEMA || found.idle_in_transaction_session_timeout === "0")
    throw new Error(POOLER);
  if (found.transaction_read_only === "on") throw new Error("the server is read-only");
}

/** The first way to connect that works. */
async function chooseServer({ servers }: DatabaseAddress): Promise<pg.ClientConfig> {
  const reasons = new Set<string | undefined>();
  for (const attempts of servers) {
    for (const config of attempts.map(withSettings)) {
      try {
        await checkServer(config);
        return config;
      } catch (error) {
        const reason = reasonOf(error);
        if (attempts.length === 1 || !reason?.includes("does not support SSL")) reasons.add(reason);
        // A server that cannot be reached is not tried again with or without TLS.
        if (reason === "timeout expired" || (error as { syscall?: string }).syscall === "connect") break;
      }
    }
  }
  throw new Error([...reasons].join("; "));
}

/**
 * Ends a connection that has gone silent, which TCP would take many minutes to notice. A slow query is silent too,
 * so a second connection first asks the server whether it is still working on it.
 */
async function watchSilence(
  client: pg.ClientBase,
  config: pg.ClientConfig,
  silenceMs: number,
): Promise<void> {
  const socket = socketOf(client);
  let pid: number | undefined;
  const isWorking = () =>
    askOnce(
      { ...config, connectionTimeoutMillis: silenceMs },
      "select from pg_stat_activity where pid = $1 and state <> 'idle' and wait_event_type is distinct from 'Client'",
      [pid],
    ).then(Boolean, (error) => codeOf(error) === TOO_MANY_CONNECTIONS);
  const traffic = () => socket.bytesRead + socket.bytesWritten;
  socket.setTimeout(silenceMs).on("timeout", async () => {
    if (socket.writableEnded) return void socket.destroy();
    if ((client as { readyForQuery?: boolean }).readyForQuery) return;
    const before = traffic();
    if ((await isWorking()) || traffic() !== before) socket.setTimeout(silenceMs);
    else socket.destroy(new Error(`it was silent for ${silenceMs / 1000} s`));
  });
  // A proxy may give its clients another process id when they connect.
  pid = (await client.query("select pg_backend_pid() as pid")).rows[0].pid;
}

export interface ServerPool {
  pool: pg.Pool;
  /** The first server that was used: a name, an address or the folder of a socket. */
  host: string;
  /** If the URL names several servers, this looks again for the one that accepts writes. */
  failOver(): Promise<void>;
}

/** Opens a pool on the first of the servers that can be used. */
export async function openPool(address: DatabaseAddress, silenceMs: number): Promise<ServerPool> {
  let config = await chooseServer(address);
  const { INT8, NUMERIC } = pg.types.builtins;
  const types = new pg.TypeOverrides();
  for (const type of [INT8, NUMERIC]) types.setTypeParser(type, Number);
  class Client extends pg.Client {
    constructor() {
      super({ ...config, types });
      // The next query meets the same error.
      this.on("error", () => {});
    }
  }
  const pool = new pg.Pool({
    Client,
    max: CONNECTIONS,
    connectionTimeoutMillis: config.connectionTimeoutMillis,
    keepAlive: true,
    onConnect: (client) => watchSilence(client, config, silenceMs),
  }).on("error", () => {});
  let choosing: Promise<void> | undefined;
  const chooseAgain = async () => {
    config = await chooseServer(address).catch(() => config);
    choosing = undefined;
  };
  return {
    pool,
    host: config.host ?? "",
    async failOver() {
      if (address.servers.length > 1) choosing ??= chooseAgain();
      await choosing;
    },
  };
}
