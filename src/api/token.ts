import { randomBytes, timingSafeEqual } from "node:crypto";
import { existsSync, linkSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { MiddlewareHandler } from "hono";
import { decodeText } from "../decode-text.js";
import { codeOf, ProctorError } from "../errors.js";

export interface Token {
  value: string;
  /** The variable or file that it came from. */
  source: string;
}

/** The token in a store's folder, made on first use. */
function savedToken(folder: string): Token {
  const file = join(folder, "token");
  if (!existsSync(file)) {
    // Linked into place whole, so that of two servers starting at once both read the same.
    const draft = `${file}.${process.pid}`;
    writeFileSync(draft, `${randomBytes(32).toString("base64url")}\n`, { mode: 0o600 });
    try {
      linkSync(draft, file);
    } catch (error) {
      if (codeOf(error) !== "EEXIST") throw error;
    } finally {
      rmSync(draft);
    }
  }
  return { value: decodeText(readFileSync(file), file).trim(), source: file };
}

export function chooseToken(given: string | undefined, folder: string): Token {
  const token = given ? { value: given.trim(), source: "PROCTOR_TOKEN" } : savedToken(folder);
  if (/^[\x21-\x7e]+$/.test(token.value)) return token;
  throw new ProctorError(
    "bad_request",
    `The token in ${token.source} must be printable ASCII without spaces.`,
  );
}

export function requireToken(token: string): MiddlewareHandler {
  const expected = Buffer.from(token);
  return (context, next) => {
    const given = Buffer.from(/^Bearer +(\S+)$/i.exec(context.req.header("authorization") ?? "")?.[1] ?? "");
    if (given.length === expected.length && timingSafeEqual(given, expected)) return next();
    throw new ProctorError("unauthorized", "Send the server's token as `Authorization: Bearer TOKEN`.");
  };
}
