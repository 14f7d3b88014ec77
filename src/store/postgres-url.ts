import { existsSync, readFileSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { join } from "node:path";
import { type ConnectionOptions, checkServerIdentity } from "node:tls";
import type pg from "pg";
import { messageOf, ProctorError } from "../errors.js";

// The `pg` package gives a URL another meaning than libpq, and so psql, does. This file reads one as libpq does.

/** libpq's keywords, such as `host` and `sslmode`, with their values. */
export type Keywords = Record<string, string>;

const SHAPE = /^postgres(?:ql)?:\/\/(?:([^:/]*)(?::([^/]*))?@)?([^/?@]*)(?:\/([^?]*))?(?:\?(.*))?$/s;
const HOST = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/;
const VARIABLES: Keywords = {
  ...{ host: "PGHOST", hostaddr: "PGHOSTADDR", port: "PGPORT", dbname: "PGDATABASE", user: "PGUSER" },
  ...{ options: "PGOPTIONS", application_name: "PGAPPNAME", connect_timeout: "PGCONNECT_TIMEOUT" },
  ...{ sslmode: "PGSSLMODE", sslrootcert: "PGSSLROOTCERT", sslcert: "PGSSLCERT", sslkey: "PGSSLKEY" },
  ...{ sslcrl: "PGSSLCRL", channel_binding: "PGCHANNELBINDING" },
};
/** For each `sslmode`, whether each attempt uses TLS. `no-verify` is the `pg` package's own. */
const ATTEMPTS = new Map([
  ["disable", [false]],
  ["allow", [false, true]],
  ["prefer", [true, false]],
  ...["require", "verify-ca", "verify-full", "no-verify"].map((mode): [string, boolean[]] => [mode, [true]]),
]);
/** The values of the `pg` package's own keyword `ssl`. */
const SSL_MODES: Keywords = { true: "verify-full", 1: "verify-full", 0: "disable", "no-verify": "no-verify" };
/** More keywords of the `pg` package, which are passed on. */
const PASSED_ON = ["statement_timeout", "lock_timeout", "sslnegotiation"];
const UNSUPPORTED = ["service", "passfile", "requirepeer", "require_auth"];
const SOCKET_FOLDERS = ["/var/run/postgresql", "/tmp"];

const refuse = (problem: string) => new ProctorError("bad_request", `PROCTOR_DATABASE_URL ${problem}.`);

/** No message quotes the URL, because it may have a password anywhere. */
export function parseDatabaseUrl(text: string): Keywords {
  const malformed = refuse(
    "must look like postgres://USER:PASSWORD@HOST:5432/DATABASE, with any of @ / ? # % in the password percent-encoded",
  );
  const decode = (part = "") => {
    try {
      return decodeURIComponent(part);
    } catch {
      throw malformed;
    }
  };
  const [whole, user, password, authority = "", dbname, query = ""] = SHAPE.exec(text.trim()) ?? [];
  const hosts = authority.split(",").map((each) => HOST.exec(each));
  if (!whole || hosts.includes(null)) throw malformed;
  const pairs = query.split("&").flatMap((pair) => {
    const [, key = "", value = ""] = /^([^=]*)=?(.*)$/s.exec(pair) ?? [];
    // URLSearchParams writes a space as a plus, which no option of the server has.
    return key ? [[decode(key), decode(key === "options" ? value.replaceAll("+", " ") : value)]] : [];
  });
  const entries = [
    ...Object.entries({ user, password, dbname }).map(([key, value]) => [key, decode(value)]),
    ["host", hosts.map((each) => decode(each?.[1] ?? each?.[2])).join()],
    ["port", hosts.map((each) => each?.[3] ?? "").join()],
    ...pairs,
  ];
  return Object.fromEntries(entries.filter(([, value]) => value));
}

function tlsOptions(keywords: Keywords, mode: string, name: string, home: string): ConnectionOptions {
  const read = (keyword: string, usual: string) => {
    const path = keywords[keyword] ?? join(home, ".postgresql", usual);
    if (path === "system" || (!keywords[keyword] && !existsSync(path))) return undefined;
    try {
      return readFileSync(path);
    } catch (error) {
      throw refuse(`names a file as ${keyword} that cannot be read: ${messageOf(error)}`);
    }
  };
  const ca = read("sslrootcert", "root.crt");
  const cert = read("sslcert", "postgresql.crt");
  return {
    ...{ ca, cert, key: cert && read("sslkey", "postgresql.key"), passphrase: keywords.sslpassword },
    crl: ca && read("sslcrl", "root.crl"),
    // If there is a root certificate, libpq checks the server's against it in every mode.
    rejectUnauthorized: mode.startsWith("verify-") || (ca !== undefined && mode !== "no-verify"),
    // Anybody can get a certificate from a public authority, so without a root certificate the name is always checked.
    checkServerIdentity: (_, certificate) =>
      mode === "verify-full" || !ca ? checkServerIdentity(name, certificate) : undefined,
  };
}

export interface DatabaseAddress {
  /** The URL without its password and its parameters. */
  name: string;
  /** For each server that it names, the ways to connect, in the order in which they are tried. */
  servers: pg.ClientConfig[][];
}

/** Reads a URL, and takes what it leaves out from libpq's variables and files. */
export function databaseAddress(text: string, env: NodeJS.ProcessEnv = process.env): DatabaseAddress {
  const written = parseDatabaseUrl(text);
  const inherited = Object.entries(VARIABLES).flatMap(([keyword, name]) =>
    env[name] ? [[keyword, env[name]]] : [],
  );
  const keywords: Keywords = { ...Object.fromEntries(inherited), ...written };
  const unsupported = UNSUPPORTED.find((keyword) => keyword in keywords);
  if (unsupported) throw refuse(`has the parameter ${unsupported}, which Proctor does not support`);
  const usualMode = keywords.sslrootcert === "system" ? "verify-full" : "prefer";
  const mode = written.sslmode ?? SSL_MODES[written.ssl ?? ""] ?? keywords.sslmode ?? usualMode;
  const attempts = ATTEMPTS.get(mode);
  if (!attempts) throw refuse(`must have one of these as its sslmode: ${[...ATTEMPTS.keys()].join(", ")}`);
  if (keywords.sslrootcert === "system" && mode !== "verify-full")
    throw refuse("must have sslmode=verify-full, because it has sslrootcert=system");

  const { user = userInfo().username, password, dbname = user, host, hostaddr, port = "" } = keywords;
  const [hosts, ports] = [(host ?? hostaddr ?? "").split(","), port.split(",")];
  if (ports.length > 1 && ports.length !== hosts.length)
    throw refuse("must have one port, or one for each host");
  const servers = hosts.flatMap((given, index) => {
    const port = Number(ports[ports.length > 1 ? index : 0] || 5432);
    if (!Number.isInteger(port) || port < 1 || port > 65_535)
      throw refuse("must have a port from 1 to 65535");
    const sockets = SOCKET_FOLDERS.filter((folder) => existsSync(join(folder, `.s.PGSQL.${port}`)));
    return (given ? [given] : [...sockets, "localhost"]).map((name) =>
      (name.startsWith("/") ? [false] : attempts).map(
        (usesTls): pg.ClientConfig => ({
          ...Object.fromEntries(PASSED_ON.map((keyword) => [keyword, keywords[keyword]])),
          ...{ host: hostaddr?.split(",")[index] || name, port, user, password, database: dbname },
          ssl: usesTls && tlsOptions(keywords, mode, name, env.HOME || homedir()),
          enableChannelBinding: keywords.channel_binding !== "disable",
          options: keywords.options,
          application_name: keywords.application_name ?? "proctor",
          connectionTimeoutMillis:
            1000 * (Number(keywords.connect_timeout) > 0 ? Number(keywords.connect_timeout) : 10),
        }),
      ),
    );
  });
  const places = hosts.map((name, index) => {
    const shown = name.includes(":") ? `[${name}]` : encodeURIComponent(name);
    return ports[index] ? `${shown}:${ports[index]}` : shown;
  });
  return { name: `postgres://${written.user ? `${user}@` : ""}${places.join()}/${dbname}`, servers };
}
