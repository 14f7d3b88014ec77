import { setTimeout as sleep } from "node:timers/promises";
import { startWorker, type WorkOptions } from "../api/work.js";
import { Proctor } from "../proctor.js";
import { note, print } from "./output.js";

interface Options extends WorkOptions {
  drainTimeout?: number;
  json?: boolean;
}

/** How long a worker that is stopping waits for a database that is away. The queue then finds out by itself. */
const TIDY_MS = 20_000;

/** The first signal drains it, the second gives its rollouts back, and the third exits at once. */
export async function worker({ drainTimeout = 600, json, ...options }: Options): Promise<void> {
  const stages: (() => void)[] = [];
  const [asked, insisted] = [0, 1].map(() => new Promise<void>((resolve) => stages.push(resolve)));
  {
    await using proctor = await Proctor.open({ log: note, patience: Number.POSITIVE_INFINITY });
    await using running = await startWorker(proctor, options);
    for (const name of ["SIGINT", "SIGTERM"])
      process.on(name, () => (stages.shift() ?? (() => process.exit(1)))());
    const { id, name, metricsUrl } = running;
    print(
      json
        ? JSON.stringify({ id, name, metricsUrl })
        : `The worker ${name} (${id}) takes work from ${proctor.store.name}.`,
    );
    await asked;
    note(`Draining, for up to ${drainTimeout} s. Signal again to give the rollouts back now.`);
    await Promise.race([running.drain(), insisted, sleep(drainTimeout * 1000, undefined, { ref: false })]);
    setTimeout(() => process.exit(1), TIDY_MS).unref();
  }
  // A build that is still under way would keep the process alive.
  process.stdout.write("", () => process.exit());
}
