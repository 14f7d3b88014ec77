import { randomBytes } from "node:crypto";

const DIGITS = 20;
/** Random digits are drawn for many ids at once, because a large run needs hundreds of thousands. */
let drawn = Buffer.alloc(0);
let used = 0;

/** Such as `rollout-1f0c9a7be2d4436a85b1`. */
export function newId(kind: string): string {
  if (used === drawn.length) [drawn, used] = [randomBytes(128 * DIGITS), 0];
  used += DIGITS / 2;
  return `${kind}-${drawn.toString("hex", used - DIGITS / 2, used)}`;
}
