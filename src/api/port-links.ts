import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { ProctorError } from "../errors.js";

/** Where links are served, outside /v1 because a browser sends no token. */
export const LINKS = "/ports";

/** Signs paths that let a browser reach one port of one sandbox. A sandbox never moves, so the key stays in memory. */
export class PortLinks {
  readonly #key = randomBytes(32);

  /** `target` is a port, or SERVICE:PORT. `expires` is in milliseconds. */
  pathOf(sandbox: string, target: string, expires: number): string {
    return `${LINKS}/${sandbox}/${target}/${this.#passOf(sandbox, target, expires.toString(36))}/`;
  }

  /** Throws unless `pass` is the last part of a path that was made here for this target, and has not expired. */
  check(sandbox: string, target: string, pass: string): void {
    const [expires = ""] = pass.split("-");
    const [given, expected] = [Buffer.from(pass), Buffer.from(this.#passOf(sandbox, target, expires))];
    const isSigned = given.length === expected.length && timingSafeEqual(given, expected);
    if (!isSigned || Number.parseInt(expires, 36) <= Date.now())
      throw new ProctorError("not_found", "This link has expired, or was never valid. Make another.");
  }

  #passOf(sandbox: string, target: string, expires: string): string {
    const signature = createHmac("sha256", this.#key).update(JSON.stringify([sandbox, target, expires]));
    return `${expires}-${signature.digest("hex").slice(0, 32)}`;
  }
}
