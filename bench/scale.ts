import { equal } from "node:assert/strict";
import { join } from "node:path";
import Database from "libsql";
import type { RunState } from "../src/dispatch/run-state.js";
import type { Engine } from "../src/engine/engine.js";
import { STORE_FILE } from "../src/tree/scan-folder.js";
import { fileOf } from "../src/tree/tree.js";
import { secondsSince } from "./compare.js";
import { watchLeftovers } from "./leftovers.js";
import { peakMiB } from "./machine.js";
import { type BenchServer, startServer } from "./server.js";
import { verdict } from "./verdict.js";
import { COMMANDS, dockerOn, uploadTask } from "./work.js";

/** Follows a run's events to their end, as a client would. */
async function run(server: BenchServer, settings: object): Promise<RunState & { results: number }> {
  const { id } = await server.post<{ id: string }>("/v1/runs", settings);
  const results =
    (await server.send("GET", `/v1/runs/${id}/events`)).split("event: dispatch.completed").length - 1;
  return { ...JSON.parse(await server.send("GET", `/v1/runs/${id}`)), results };
}

export async function benchLongRun(engine: Engine): Promise<boolean> {
  const isNothingLeft = await watchLeftovers(dockerOn(engine));
  const measure = async (repeat: number) => {
    await using server = await startServer();
    const settings = {
      tasks: [await uploadTask(server)],
      agent: { command: COMMANDS.join("\n") },
    };
    await run(server, settings);
    const start = performance.now();
    const { summary, results } = await run(server, { ...settings, repeat });
    const [each, memory] = [(1000 * secondsSince(start)) / repeat, peakMiB(server.pid)];
    const isWhole =
      results === repeat &&
      summary.scored === repeat &&
      summary.min === COMMANDS.length &&
      summary.max === COMMANDS.length;
    console.log(
      `${summary.scored} of ${repeat} rollouts: ${each.toFixed(1)} ms each, control plane at most ${memory.toFixed(0)} MiB.`,
    );
    return { each, memory, isWhole };
  };
  const [small, large] = [await measure(1000), await measure(10_000)];
  console.log(`Time for each, large over small: ${(large.each / small.each).toFixed(2)}.`);
  return verdict(
    (await isNothingLeft()) &&
      small.isWhole &&
      large.isWhole &&
      large.memory < 400 &&
      large.each <= 1.2 * small.each,
    "none lost or left, under 400 MiB, within 1.2",
  );
}

export async function benchStorage(): Promise<boolean> {
  const repeat = 20;
  const bytesEach = async (files: number) => {
    await using server = await startServer();
    const seed = Array.from({ length: files }, (_, index) =>
      fileOf(`seed/${index % 100}/${index}.txt`, `${index}\n`.repeat(50)),
    );
    // No two submissions are alike, or they would be stored once.
    const settings = {
      tasks: [await uploadTask(server, [fileOf("seed/lines.txt", ""), ...seed])],
      agent: { command: "cat /proc/sys/kernel/random/uuid >> lines.txt" },
    };
    const stored = () => {
      const database = new Database(join(server.data, STORE_FILE), { readonly: true });
      const { bytes } = database.prepare("select sum(payload) as bytes from dbstat").get() as {
        bytes: number;
      };
      database.close();
      return bytes;
    };
    await run(server, settings);
    const [before, start] = [stored(), performance.now()];
    equal((await run(server, { ...settings, repeat })).summary.mean, 1);
    const bytes = (stored() - before) / repeat;
    console.log(
      `A seed of ${files} files: ${bytes.toFixed(0)} bytes and ${(secondsSince(start) / repeat).toFixed(2)} s for each rollout.`,
    );
    return bytes;
  };
  const [small, large] = [await bytesEach(10), await bytesEach(10_000)];
  return verdict(large <= 1.05 * small, "no growth with the seed");
}
