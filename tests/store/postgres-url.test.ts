import fc from "fast-check";
import { expect, test } from "vitest";
import { databaseAddress, parseDatabaseUrl } from "../../src/store/postgres-url.js";
import { folderOf } from "../support/folders.js";

const addressOf = (url: string, env = {}) => databaseAddress(url, { HOME: folderOf(), ...env });

test("every part of a URL comes back as it was before it was encoded", () => {
  const part = fc.string({ minLength: 1, unit: "grapheme" });
  const parts = fc.record({ user: part, password: part, dbname: part, application_name: part });
  fc.assert(
    fc.property(parts, (given) => {
      const [user, password, dbname, name] = Object.values(given).map(encodeURIComponent);
      expect(
        parseDatabaseUrl(`postgresql://${user}:${password}@[::1]:7,b/${dbname}?application_name=${name}`),
      ).toEqual({ ...given, host: "::1,b", port: "7," });
    }),
  );
});

test("any text is read or refused, and neither the name nor a refusal shows the password", () => {
  const text = fc.string({ unit: fc.constantFrom(..."a1:@/?#%&=,[] ") });
  const env = { HOME: folderOf() };
  fc.assert(
    fc.property(text, (rest) => {
      try {
        expect(databaseAddress(`postgres://user:hunter2@${rest}`, env).name).not.toContain("hunter2");
      } catch (error) {
        expect(error).toMatchObject({ code: "bad_request", message: expect.not.stringContaining("hunter2") });
      }
    }),
  );
});

test.each([
  ["", {}, ["unchecked", "plain"]],
  ["?sslmode=allow", {}, ["plain", "unchecked"]],
  ["?sslmode=require", {}, ["unchecked"]],
  ["?sslmode=verify-full", {}, ["checked"]],
  ["?sslrootcert=system", {}, ["checked"]],
  ["?ssl=true", {}, ["checked"]],
  ["", { PGSSLMODE: "disable" }, ["plain"]],
  ["?sslmode=require", { HOME: folderOf({ ".postgresql/root.crt": "root" }) }, ["checked"]],
  ["?sslmode=require&host=/sockets", {}, ["plain"]],
])("the parameters %j with the variables %j give these attempts: %j", (query, env, attempts) => {
  const [server] = addressOf(`postgres://db/name${query}`, env).servers;
  expect(
    server.map(({ ssl }) => (!ssl ? "plain" : ssl.rejectUnauthorized ? "checked" : "unchecked")),
  ).toEqual(attempts);
});

test.each([
  ["db/name?sslmode=always", "as its sslmode"],
  ["db/name?sslmode=require&sslrootcert=system", "must have sslmode=verify-full"],
  ["db/name?sslrootcert=/absent.pem", "names a file as sslrootcert"],
  ["db/name?service=main", "the parameter service"],
  ["db:99999/name", "a port from 1 to 65535"],
  ["a,b,c/name?port=1,2", "one for each host"],
  ["user:100%@db/name", "percent-encoded"],
])("postgres://%s is refused with the reason", (rest, reason) => {
  expect(() => addressOf(`postgres://${rest}`)).toThrow(reason);
});
