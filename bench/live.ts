import { equal } from "node:assert/strict";
import pLimit from "p-limit";
import type { Engine } from "../src/engine/engine.js";
import { secondsSince } from "./compare.js";
import { watchLeftovers } from "./leftovers.js";
import { availableMiB, peakMiB, threadCount } from "./machine.js";
import { startServer } from "./server.js";
import { verdict } from "./verdict.js";
import { dockerOn, execIn, startSandbox, uploadTask } from "./work.js";

const COUNT = 3000;
const TARGET_MIB = 3;
const REQUESTS_AT_ONCE = 8;

/**
 * Returns the MiB that each live sandbox takes. That is the fall in the machine's available memory since before
 * the server started, so the kernel's memory, the holder and the control plane all count.
 */
async function holdSandboxes(): Promise<number> {
  const before = { available: availableMiB(), threads: threadCount() };
  await using server = await startServer();
  const [task, limit] = [await uploadTask(server), pLimit(REQUESTS_AT_ONCE)];

  let start = performance.now();
  const ids = await limit.map(Array(COUNT).keys(), () => startSandbox(server, { task }));
  console.log(`${COUNT} sandboxes started in ${secondsSince(start).toFixed(0)} s.`);

  start = performance.now();
  await limit.map(ids, async (id) => equal(await execIn(server, id, `echo ${id}`), `${id}\n`));
  console.log(`All answered a command in ${secondsSince(start).toFixed(1)} s.`);

  const [memory, threads] = [before.available - availableMiB(), threadCount() - before.threads];
  console.log(
    `Memory: ${memory.toFixed(0)} MiB, or ${(memory / COUNT).toFixed(2)} each. The control plane took at most ${peakMiB(server.pid).toFixed(0)} MiB.`,
  );
  console.log(`Threads: ${threads}, or ${(threads / COUNT).toFixed(1)} each.`);

  await limit.map(ids, (id) => server.send("DELETE", `/v1/sandboxes/${id}`));
  return memory / COUNT;
}

/** Many sandboxes that are live at once, each of which answers a command. */
export async function benchLive(engine: Engine): Promise<boolean> {
  const isNothingLeft = await watchLeftovers(dockerOn(engine));
  const mibEach = await holdSandboxes();
  if (mibEach <= 0) console.log("Another program freed memory meanwhile. Run this again on an idle machine.");
  return verdict(
    (await isNothingLeft()) && mibEach > 0 && mibEach < TARGET_MIB,
    `${COUNT} answer, at under ${TARGET_MIB} MiB each, and nothing is left`,
  );
}
