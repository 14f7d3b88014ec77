import { equal } from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import type { Engine } from "../src/engine/engine.js";
import { startServer } from "./server.js";
import { dockerOn, START, uploadTask } from "./work.js";

const TARGET = 20;
const [WARM_UP, TURNS] = [4, 15];

/** From asking for a fresh sandbox to its first command's output, once the machine is idle again. */
export async function benchWarm(engine: Engine): Promise<boolean> {
  await using server = await startServer();
  const [task, docker] = [await uploadTask(server), dockerOn(engine)];
  const contenders = [
    async () => {
      const id = String(await docker(START)).trim();
      equal(String(await docker(["exec", id, "bash", "-c", "echo hello"])), "hello\n");
      return () => docker(["rm", "--force", id]);
    },
    async () => {
      const sandbox = `/v1/sandboxes/${(await server.post<{ id: string }>("/v1/sandboxes", { task })).id}`;
      equal(
        (await server.post<{ stdout: string }>(`${sandbox}/exec`, { command: "echo hello" })).stdout,
        "hello\n",
      );
      return () => server.send("DELETE", sandbox);
    },
  ].map((start) => ({ start, times: [] as number[] }));
  for (let turn = 0; turn < WARM_UP + TURNS; turn++) {
    for (const { start, times } of contenders) {
      const began = performance.now();
      const end = await start();
      if (turn >= WARM_UP) times.push(performance.now() - began);
      await end();
      await sleep(500);
    }
  }
  const [cold = 0, warm = 0] = contenders.map(
    ({ times }) => times.sort((a, b) => a - b)[Math.floor(TURNS / 2)],
  );
  const isMet = cold / warm >= TARGET;
  console.log(
    `docker run and exec: ${cold.toFixed(0)} ms. A warm sandbox: ${warm.toFixed(1)} ms. Ratio ${(cold / warm).toFixed(1)}.`,
  );
  console.log(`Target: at least ${TARGET}. ${isMet ? "Met" : "Missed"}.`);
  return isMet;
}
