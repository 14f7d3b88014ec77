import { setTimeout as sleep } from "node:timers/promises";
import pLimit from "p-limit";
import type { Engine } from "../src/engine/engine.js";
import { table } from "../src/format.js";
import { cpuShares, findHolder } from "./cpu-shares.js";
import { openFloor } from "./floor.js";
import { busyMs, listProcesses, sum } from "./machine.js";
import { startServer } from "./server.js";
import { dockerOn, overHttp, uploadTask } from "./work.js";

/** Proctor and the floor take turns, so that a machine whose speed drifts treats both alike. */
const [ROUNDS, WORKERS, ROLLOUTS_EACH] = [4, 4, 30];
const ROLLOUTS = ROUNDS * WORKERS * ROLLOUTS_EACH;
/** The kernel frees namespaces and cgroups in the background, and that work belongs to the turn that caused it. */
const SETTLE_MS = 1000;

/** The milliseconds of CPU that the whole machine used for some work, and its processes before and after. */
async function measure(work: () => Promise<unknown>) {
  const [before, start] = [listProcesses(), busyMs()];
  await work();
  await sleep(SETTLE_MS);
  return { ms: busyMs() - start, before, after: listProcesses() };
}

/** The CPU time of a rollout on the direct backend, beside the floor, and where it goes. It has no target. */
export async function benchCpu(engine: Engine): Promise<boolean> {
  const docker = dockerOn(engine);
  await using floor = await openFloor(engine);
  await using server = await startServer("direct");
  const task = await uploadTask(server);
  const onFloor = () => floor.run(WORKERS, ROLLOUTS_EACH);
  const onProctor = () =>
    pLimit(WORKERS).map(Array(WORKERS * ROLLOUTS_EACH).keys(), () => overHttp(server, task));

  // The first turn of each warms up, and is not counted.
  await measure(onFloor);
  await measure(onProctor);
  const pids = { server: server.pid, holder: await findHolder(docker, server.pid) };

  let [floorMs, proctorMs] = [0, 0];
  const shares: Record<string, number> = {};
  for (let round = 0; round < ROUNDS; round++) {
    floorMs += (await measure(onFloor)).ms;
    const { ms, before, after } = await measure(onProctor);
    proctorMs += ms;
    for (const [part, used] of Object.entries(cpuShares(before, after, pids)))
      shares[part] = (shares[part] ?? 0) + used;
  }
  shares["The kernel's threads, and the remainder"] = proctorMs - sum(Object.values(shares));

  const each = (ms: number) => (ms / ROLLOUTS).toFixed(1);
  console.log(
    `CPU for each of ${ROLLOUTS} rollouts: ${each(proctorMs)} ms on direct, and ${each(floorMs)} ms in bare namespaces. Ratio ${(proctorMs / floorMs).toFixed(2)}.`,
  );
  const rows = Object.entries(shares).map(([part, ms]) => [
    part,
    each(ms),
    `${((100 * ms) / proctorMs).toFixed(0)}%`,
  ]);
  console.log(table([["Used by", "ms", "Share"], ...rows]));
  if (pids.holder === undefined)
    console.log("The server has no holder on this machine, so these are not the direct backend's figures.");
  return pids.holder !== undefined;
}
