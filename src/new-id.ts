import { randomBytes } from "node:crypto";

/** Such as `rollout-1f0c9a7be2d4436a85b1`. */
export function newId(kind: string): string {
  return `${kind}-${randomBytes(10).toString("hex")}`;
}
