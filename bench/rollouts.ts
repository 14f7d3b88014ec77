import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { openPeer, PEER } from "./peer.js";
import { type Backend, startServer } from "./server.js";
import { verdict } from "./verdict.js";
import { byDocker, dockerOn, overHttp, uploadTask } from "./work.js";

const CONCURRENCIES = [2, 4, 8];
/** Short turns, so that a machine whose speed drifts treats all alike. */
const [ROUNDS, SECONDS] = [2, 6];
const WARM_UP_SECONDS = 5;
const TARGET = 15;

type Rate = (concurrency: number, seconds: number) => Promise<number>;

/** Rollouts a second, with the time to finish the last ones counted. */
const rateOf =
  (rollout: () => Promise<void>): Rate =>
  async (concurrency, seconds) => {
    const start = performance.now();
    let count = 0;
    const work = async () => {
      for (; performance.now() - start < seconds * 1000; count++) await rollout();
    };
    await Promise.all(Array.from({ length: concurrency }, work));
    return (1000 * count) / (performance.now() - start);
  };

/** A server of its own each time, so that no contender starts with, or runs beside, another's warm containers. */
const onProctor =
  (backend: Backend, reuse = false): Rate =>
  async (concurrency, seconds) => {
    await using server = await startServer(backend);
    const task = await uploadTask(server);
    const rate = rateOf(() => overHttp(server, task, reuse));
    // The first rollout may build images and start a holder, which must not use up the warm-up.
    await overHttp(server, task, reuse);
    await rate(concurrency, WARM_UP_SECONDS);
    return await rate(concurrency, seconds);
  };

/** Whole rollouts, each contender at the best of its concurrencies. */
export async function benchRollouts(engine: Engine): Promise<boolean> {
  await using peer = await openPeer(engine);
  const others = [
    { name: "docker command", rate: rateOf(() => byDocker(dockerOn(engine), false)) },
    { name: "docker command, lean", rate: rateOf(() => byDocker(dockerOn(engine), true)) },
    { name: PEER, rate: peer.rate },
  ];
  // These keep no process between turns, so one warm-up fills all the caches that they have.
  for (const { rate } of others) await rate(1, WARM_UP_SECONDS);
  const contenders = [
    ...others,
    { name: "Proctor, direct", rate: onProctor("direct") },
    { name: "Proctor, engine", rate: onProctor("engine") },
    { name: "Proctor, engine with reuse", rate: onProctor("engine", true) },
  ].map((contender) => ({ ...contender, rates: [] as number[] }));
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, concurrency] of CONCURRENCIES.entries())
      for (const { rate, rates } of contenders)
        rates[index] = (rates[index] ?? 0) + (await rate(concurrency, SECONDS)) / ROUNDS;

  const best = contenders.map(({ rates }) => Math.max(...rates));
  const [baseline = 0, , other = 0, direct = 0] = best;
  const rows = contenders.map(({ name, rates }, index) => [
    name,
    ...rates.map((rate) => rate.toFixed(2)),
    ((best[index] ?? 0) / baseline).toFixed(1),
  ]);
  console.log(
    table([
      ["Rollouts a second", ...CONCURRENCIES.map((count) => `${count} at once`), "Best / baseline"],
      ...rows,
    ]),
  );
  return verdict(
    direct >= TARGET * baseline && direct > other,
    `direct at least ${TARGET}, and ahead of the peer`,
  );
}
