import { setTimeout as sleep } from "node:timers/promises";

/** The least time between two measurements of one container. */
const INTERVAL_MS = 1000;
/** The engine walks a container's files to measure it, so the watch rests this many times as long as that took. */
const REST = 10;

/** The check of each watched container, with the time at which it is due. The earliest is first. */
const due = new Map<() => Promise<void>, number>();
let isRunning = false;

async function takeTurns(): Promise<void> {
  for (const [check, at] of due) {
    if (at > Date.now()) await sleep(at - Date.now(), undefined, { ref: false });
    if (!due.delete(check)) continue;
    // A map's iterator also visits what is added meanwhile, so the loop lasts while anything is watched.
    due.set(check, Date.now() + INTERVAL_MS);
    const began = performance.now();
    await check().catch(() => {});
    await sleep(REST * (performance.now() - began), undefined, { ref: false });
  }
  isRunning = false;
}

/** Has containers of the engine take turns at a storage check. Returns the function that ends a container's turns. */
export function watchStorage(check: () => Promise<void>): () => void {
  due.set(check, Date.now() + INTERVAL_MS);
  if (!isRunning) {
    isRunning = true;
    void takeTurns();
  }
  return () => void due.delete(check);
}
