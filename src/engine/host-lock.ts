import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { lock } from "proper-lockfile";
import { type Host, stateFolder } from "./host.js";

const inFlight = new Map<string, Promise<unknown>>();

/**
 * Does some work once however many ask for it. Callers in this process share one promise.
 * Other processes take turns, so `work` should first look whether it is still needed.
 */
export function onceOnHost<T>(host: Host, key: string, work: () => Promise<T>): Promise<T> {
  const folder = join(stateFolder(host), "locks");
  const path = join(folder, key.replace(/[^\w.-]/g, "_"));
  const running = inFlight.get(path);
  if (running) return running as Promise<T>;

  const started = (async () => {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const release = await lock(path, {
      realpath: false,
      stale: 10_000,
      // Six hours, which outlasts any build.
      retries: { retries: 86_400, factor: 1, minTimeout: 250 },
      // A lost lock costs a second build of the same thing, and harms nothing.
      onCompromised: () => {},
    });
    try {
      return await work();
    } finally {
      await release().catch(() => {});
    }
  })().finally(() => inFlight.delete(path));
  inFlight.set(path, started);
  return started;
}
