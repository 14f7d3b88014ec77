import { createHash } from "node:crypto";

/** A name for some content: 128 bits of the SHA-256 of its parts, in hex. */
export function contentHash(...parts: unknown[]): string {
  const hash = createHash("sha256");
  for (const part of parts) {
    const bytes = part instanceof Uint8Array ? part : Buffer.from(JSON.stringify(part ?? null));
    hash.update(`${bytes.length}:`).update(bytes);
  }
  return hash.digest("hex").slice(0, 32);
}
