import { mkdir, rm, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { contentHash } from "../content-hash.js";
import { type Host, stateFolder } from "./host.js";

// The engine knows when an image or a volume was made, and not when it was last wanted. An empty file's time does.

const fileOf = (host: Host, name: string) => join(stateFolder(host), "used", contentHash(name));
const marked = new Map<string, number>();
const MARK_EVERY_MS = 60_000;

export async function markUsed(host: Host, name: string): Promise<void> {
  const file = fileOf(host, name);
  if (Date.now() - (marked.get(file) ?? 0) < MARK_EVERY_MS) return;
  marked.set(file, Date.now());
  // Without the mark it is only collected sooner, and built again.
  await mkdir(dirname(file), { recursive: true })
    .then(() => writeFile(file, ""))
    .catch(() => {});
}

export function lastUse(host: Host, name: string): Promise<number> {
  return stat(fileOf(host, name)).then(
    ({ mtimeMs }) => mtimeMs,
    () => 0,
  );
}

export function forgetUse(host: Host, name: string): Promise<void> {
  marked.delete(fileOf(host, name));
  return rm(fileOf(host, name), { force: true });
}
