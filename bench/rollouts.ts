import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { openPeer, PEER } from "./peer.js";
import { startServer } from "./server.js";
import { byDocker, dockerOn, overHttp, uploadTask } from "./work.js";

const CONCURRENCIES = [2, 4, 8];
/** Short turns, so that a machine whose speed drifts treats all alike. */
const [ROUNDS, SECONDS] = [2, 6];
const TARGETS = { fresh: 4, reused: 40 };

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
  (reuse: boolean): Rate =>
  async (concurrency, seconds) => {
    await using server = await startServer();
    const task = await uploadTask(server);
    const rate = rateOf(() => overHttp(server, task, reuse));
    await rate(concurrency, reuse ? 5 : 2);
    return await rate(concurrency, seconds);
  };

/** Whole rollouts, each contender at the best of its concurrencies. */
export async function benchRollouts(engine: Engine): Promise<boolean> {
  await using peer = await openPeer(engine);
  const contenders = [
    { name: "docker command", rate: rateOf(() => byDocker(dockerOn(engine), false)) },
    { name: "docker command, lean", rate: rateOf(() => byDocker(dockerOn(engine), true)) },
    { name: PEER, rate: peer.rate },
    { name: "Proctor, fresh", rate: onProctor(false) },
    { name: "Proctor, reused", rate: onProctor(true) },
  ].map((contender) => ({ ...contender, rates: [] as number[] }));
  for (let round = 0; round < ROUNDS; round++)
    for (const [index, concurrency] of CONCURRENCIES.entries())
      for (const { rate, rates } of contenders)
        rates[index] = (rates[index] ?? 0) + (await rate(concurrency, SECONDS)) / ROUNDS;

  const best = contenders.map(({ rates }) => Math.max(...rates));
  const [baseline = 0, , other = 0, fresh = 0, reused = 0] = best;
  const rows = contenders.map(({ name, rates }, index) => [
    name,
    ...rates.map((rate) => rate.toFixed(2)),
    ((best[index] ?? 0) / baseline).toFixed(1),
  ]);
  const isMet = fresh >= TARGETS.fresh * baseline && fresh > other && reused >= TARGETS.reused * baseline;
  console.log(
    table([
      ["Rollouts a second", ...CONCURRENCIES.map((count) => `${count} at once`), "Best / baseline"],
      ...rows,
    ]),
  );
  console.log(
    `Targets: fresh at least ${TARGETS.fresh} and ahead of the peer, reused at least ${TARGETS.reused}. ${isMet ? "Met" : "Missed"}.`,
  );
  return isMet;
}
