import { equal, ok } from "node:assert/strict";
import type { Engine } from "../src/engine/engine.js";
import { timeFromIdle } from "./compare.js";
import { startServer } from "./server.js";
import { verdict } from "./verdict.js";
import { dockerOn, execIn, runContainer, startSandbox, uploadTask } from "./work.js";

const TARGET = 10;
const FILES = 100;
/** The parent's files change before every fork, so that no contender can use an earlier snapshot. */
const write = (version: number) => `for name in $(seq ${FILES}); do echo ${version} > $name.txt; done`;
const READ = `cat ${FILES}.txt`;

/** From asking for one fork of a sandbox with changed files to the output of the fork's first command. */
export async function benchFork(engine: Engine): Promise<boolean> {
  const docker = dockerOn(engine);
  const execInContainer = async (id: string, command: string) =>
    String(await docker(["exec", id, "bash", "-c", command]));
  await using server = await startServer();
  const sandbox = await startSandbox(server, { task: await uploadTask(server) });
  await using container = await runContainer(docker);

  const [byDocker = 0, overHttp = 0] = await timeFromIdle([
    {
      prepare: (turn) => execInContainer(container.id, write(turn)),
      async start(turn) {
        const image = String(await docker(["commit", container.id])).trim();
        const fork = await runContainer(docker, image);
        equal(await execInContainer(fork.id, READ), `${turn}\n`);
        return async () => {
          await fork[Symbol.asyncDispose]();
          await docker(["rmi", "--no-prune", image]);
        };
      },
    },
    {
      prepare: (turn) => execIn(server, sandbox, write(turn)),
      async start(turn) {
        const path = `/v1/sandboxes/${sandbox}/fork`;
        const [fork] = (await server.post<{ sandboxes: { id: string }[] }>(path, {})).sandboxes;
        ok(fork);
        equal(await execIn(server, fork.id, READ), `${turn}\n`);
        return () => server.send("DELETE", `/v1/sandboxes/${fork.id}`);
      },
    },
  ]);
  const ratio = byDocker / overHttp;
  console.log(
    `docker commit, run and exec: ${byDocker.toFixed(0)} ms. A fork over HTTP: ${overHttp.toFixed(1)} ms. Ratio ${ratio.toFixed(1)}.`,
  );
  return verdict(ratio >= TARGET, `at least ${TARGET}`);
}
