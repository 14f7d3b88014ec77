import { equal } from "node:assert/strict";
import type { Engine } from "../src/engine/engine.js";
import { timeFromIdle } from "./compare.js";
import { startServer } from "./server.js";
import { verdict } from "./verdict.js";
import { dockerOn, execIn, runContainer, startSandbox, uploadTask } from "./work.js";

const TARGET = 20;

/** From asking for a fresh sandbox to its first command's output, once the machine is idle again. */
export async function benchWarm(engine: Engine): Promise<boolean> {
  await using server = await startServer();
  const [task, docker] = [await uploadTask(server), dockerOn(engine)];
  const [cold = 0, warm = 0] = await timeFromIdle([
    {
      async start() {
        const container = await runContainer(docker);
        equal(String(await docker(["exec", container.id, "bash", "-c", "echo hello"])), "hello\n");
        return container[Symbol.asyncDispose];
      },
    },
    {
      async start() {
        const id = await startSandbox(server, { task });
        equal(await execIn(server, id, "echo hello"), "hello\n");
        return () => server.send("DELETE", `/v1/sandboxes/${id}`);
      },
    },
  ]);
  console.log(
    `docker run and exec: ${cold.toFixed(0)} ms. A warm sandbox: ${warm.toFixed(1)} ms. Ratio ${(cold / warm).toFixed(1)}.`,
  );
  return verdict(cold / warm >= TARGET, `at least ${TARGET}`);
}
