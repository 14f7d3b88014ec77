import { z } from "zod";
import { forgetUse, lastUse } from "../engine/last-use.js";
import { parseInput } from "../explain-issue.js";
import type { Runtime } from "../rollout/runtime.js";
import { backendInUse } from "../sandbox/backends/index.js";
import type { RunSpec } from "./run-spec.js";

const DAY_MS = 86_400_000;
/** The images that Proctor builds again by itself when they are needed. */
const REBUILT = /^proctor\/(task|grader|environment|reusable|agent|node):/;

const Settings = z.object({ olderThan: z.number().min(0).optional(), dryRun: z.boolean().default(false) });

export interface GcOptions {
  /** Days since the last use. The default is 1 for images and volumes, and 30 for submissions. */
  olderThan?: number;
  dryRun?: boolean;
  /** @internal Only the images and volumes with these names. */
  among?: readonly string[];
}

export interface Collected {
  dryRun: boolean;
  images: string[];
  volumes: string[];
  submissions: { count: number; bytes: number };
}

/** Removes what has not been used for a while. Results, traces and whatever a container uses all stay. */
export async function collectGarbage({ engine, store }: Runtime, options: GcOptions): Promise<Collected> {
  const { olderThan, dryRun } = parseInput(Settings, options);
  const before = (days: number) => Date.now() - (olderThan ?? days) * DAY_MS;
  // A snapshot goes with its last sandbox, unless its process died first.
  if (!dryRun && !options.among) await engine.images.sweep();
  if (!dryRun) await backendInUse(engine)?.trim?.(before(1));
  const inUse = await engine.containers.inUse();
  const collect = async (
    found: { name: string; id: string; createdAt: number }[],
    remove: (name: string) => Promise<void>,
  ) => {
    const gone: string[] = [];
    for (const { name, id, createdAt } of found) {
      if (
        inUse.has(id) ||
        options.among?.includes(name) === false ||
        Math.max(createdAt, await lastUse(engine.host, name)) > before(1)
      )
        continue;
      // The engine refuses one that a container has taken meanwhile.
      if (
        dryRun ||
        (await remove(name)
          .then(() => forgetUse(engine.host, name))
          .then(
            () => true,
            () => false,
          ))
      )
        gone.push(name);
    }
    return gone;
  };
  const images = await collect(
    (await engine.images.list()).filter(({ name }) => REBUILT.test(name)),
    (name) => engine.images.remove(name),
  );
  const volumes = await collect(await engine.volumes.published(), (name) => engine.volumes.withdraw(name));

  const needed = (await store.runs.unfinished<RunSpec>()).flatMap(({ spec }) =>
    spec.tasks.flatMap(({ kept, rows }) => [
      ...Object.values(kept?.trees ?? {}),
      ...(rows?.parts ?? []).map(({ tree }) => tree),
    ]),
  );
  const kept = new Set(needed);
  const trees = (await store.trees.unusedSince(new Date(before(30)))).filter(({ id }) => !kept.has(id));
  if (!dryRun) await store.trees.remove(trees.map(({ id }) => id));
  const snapshots = await store.snapshots.keptBefore(new Date(before(30)));
  if (!dryRun) for (const { id } of snapshots) await store.snapshots.remove(id);
  const removed = [...trees, ...snapshots];
  return {
    dryRun,
    images,
    volumes,
    submissions: { count: removed.length, bytes: removed.reduce((sum, { bytes }) => sum + bytes, 0) },
  };
}
