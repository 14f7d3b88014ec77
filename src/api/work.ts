import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { LEASE } from "../dispatch/presence.js";
import { messageOf, ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { listenOn } from "../http-server.js";
import { LIMITS } from "../limits.js";
import type { Proctor } from "../proctor.js";
import { createLinkApp, createMetricsApp } from "./app.js";
import { Hosting } from "./hosting.js";
import { tend } from "./tend.js";

const port = z.int().min(0).max(65535);

const WorkSettings = z.object({
  name: z
    .string()
    .regex(/^[\w.-]{1,100}$/, "must be up to 100 letters, digits, dots, dashes and underscores")
    .optional(),
  concurrency: z.int().min(1).max(LIMITS.concurrency).optional(),
  sandboxes: z.int().min(0).optional(),
  lease: z.number().min(2).max(3600).default(LEASE),
  host: z.string().min(1).optional(),
  port: port.default(0),
  advertise: z.string().min(1).optional(),
  metricsPort: port.optional(),
});

export interface WorkOptions {
  /** The machine's name unless given. */
  name?: string;
  /** Rollouts at once. The default is what the engine has room for. */
  concurrency?: number;
  /** The most sandboxes and bridges that servers may place here. */
  sandboxes?: number;
  /** Seconds of silence after which its rollouts go to another worker; 30 unless given. */
  lease?: number;
  /** Where it listens for servers. The default is its address toward the database, and any free port. */
  host?: string;
  port?: number;
  /** The name or address that servers reach it by, if that is not `host`. */
  advertise?: string;
  /** Serves `/health` and `/metrics` on this port of `host`, to anybody. */
  metricsPort?: number;
}

export interface RunningWorker extends AsyncDisposable {
  id: string;
  name: string;
  metricsUrl?: string;
  /** Takes no more work, and resolves once its rollouts and sandboxes have ended. */
  drain(): Promise<void>;
  /** Gives its rollouts back to the queue, and leaves the fleet. Sandboxes end when the `Proctor` closes. */
  close(): Promise<void>;
}

const isEverywhere = (host: string) => host === "0.0.0.0" || host === "::";

/** Joins a fleet: plays rollouts from its queue, and keeps the sandboxes that its servers place here. */
export async function startWorker(proctor: Proctor, options: WorkOptions = {}): Promise<RunningWorker> {
  const { fleet: queue, store, log } = proctor;
  // This throws if the process has no engine.
  const { engine, pool, compile } = proctor;
  if (!queue || !store.postgres)
    throw new ProctorError(
      "bad_request",
      "A worker needs a fleet. Set PROCTOR_DATABASE_URL to the Postgres that `proctor serve` has.",
    );
  const { name, concurrency, sandboxes, lease, ...where } = parseInput(WorkSettings, options);
  // Whoever has no fleet never loads BullMQ.
  const [{ Deliveries }, { JobLoop }, { TaskCache }, link] = await Promise.all([
    import("../fleet/jobs.js"),
    import("../fleet/job-loop.js"),
    import("../fleet/task-cache.js"),
    import("../fleet/link.js"),
  ]);
  const outward = await link.addressToward(store.postgres.host);
  const { host = outward, advertise = isEverywhere(host) ? outward : host } = where;

  const hosting = new Hosting(proctor, { name, lease, sandboxes, rollouts: concurrency });
  const { presence } = hosting;
  const closers: (() => unknown)[] = [() => hosting.close()];
  let closing: Promise<void> | undefined;
  const close = () => {
    closing ??= (async () => {
      for (const closer of closers.reverse()) await closer();
    })();
    return closing;
  };
  try {
    const key = link.newLinkKey();
    const server = await listenOn(
      host,
      where.port,
      createLinkApp(proctor, hosting).fetch,
      link.linkServerOptions(key),
    );
    closers.push(server.close);
    const metrics =
      where.metricsPort === undefined
        ? undefined
        : await listenOn(host, where.metricsPort, createMetricsApp(proctor).fetch);
    if (metrics) closers.push(metrics.close);
    hosting.link = { host: advertise, port: server.port, key };
    const deliveries = await Deliveries.open(store.postgres, presence.id, lease);
    closers.push(() => deliveries.close());
    await presence.report();
    await queue.adopt();
    // One of them is enough, and any number would do no harm.
    const isOldest = async () =>
      (await store.workers.list()).find(({ status }) => status === "ready")?.id === presence.id;
    closers.push(tend(proctor, isOldest));

    const loop = new JobLoop({
      ...{ store, queue, deliveries, log, worker: presence.id },
      preparer: new TaskCache({ engine, store, log, pool, compile }),
      slots: hosting.capacity.rollouts,
      overcommits: concurrency !== undefined,
    });
    closers.push(() => {
      loop.abandon();
      return loop.drain();
    });
    const drain = async () => {
      await Promise.all([hosting.drain().catch((error) => log(messageOf(error))), loop.drain()]);
      while (hosting.count > 0 && !closing) await sleep(200);
    };
    return {
      id: presence.id,
      name: presence.name,
      metricsUrl: metrics?.url,
      drain,
      close,
      [Symbol.asyncDispose]: close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}

/** @deprecated Use `startWorker`, which is the same function. */
export const work = startWorker;
