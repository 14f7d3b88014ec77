import { equal } from "node:assert/strict";
import { execFile } from "node:child_process";
import { buffer } from "node:stream/consumers";
import { promisify } from "node:util";
import type { Engine } from "../src/engine/engine.js";
import { packTree } from "../src/tree/pack-tree.js";
import { completed, fileOf, type Tree } from "../src/tree/tree.js";
import type { BenchServer } from "./server.js";

/** Every contender runs these one by one, and then has the lines counted in another container. */
export const COMMANDS = Array.from({ length: 10 }, (_, index) => `echo ${index} >> lines.txt`);
export const GRADE = "wc -l < lines.txt";

export async function uploadTask(
  server: BenchServer,
  seed: Tree = [fileOf("seed/lines.txt", "")],
): Promise<string> {
  const config = {
    task: { name: "lines", description: "Add ten lines." },
    grader: { command: `${GRADE} > "$PROCTOR_RESULT"` },
  };
  const archive = await buffer(packTree(completed([fileOf("task.yaml", JSON.stringify(config)), ...seed])));
  return (await server.post<{ id: string }>("/v1/tasks", archive)).id;
}

export async function startSandbox(
  server: BenchServer,
  settings: { task: string; reuse?: boolean },
): Promise<string> {
  return (await server.post<{ id: string }>("/v1/sandboxes", settings)).id;
}

/** Runs a command in a sandbox, and returns its stdout. */
export async function execIn(server: BenchServer, sandbox: string, command: string): Promise<string> {
  return (await server.post<{ stdout: string }>(`/v1/sandboxes/${sandbox}/exec`, { command })).stdout;
}

export async function overHttp(server: BenchServer, task: string, reuse = false): Promise<void> {
  const sandbox = `/v1/sandboxes/${await startSandbox(server, { task, reuse })}`;
  for (const command of COMMANDS) await server.post(`${sandbox}/exec`, { command });
  const { score } = await server.post<{ score: number }>(`${sandbox}/grade`, {});
  await server.send("DELETE", sandbox);
  equal(score, COMMANDS.length);
}

export type Docker = (args: string[], input?: Buffer) => Promise<Buffer>;

export function dockerOn({ info }: Engine): Docker {
  return async (args, input) => {
    const running = promisify(execFile)("docker", ["--host", info.host, ...args], { encoding: "buffer" });
    running.child.stdin?.end(input);
    return (await running).stdout;
  };
}

/** Starts an idle container with the docker command. Disposing of it removes the container and its volumes. */
export async function runContainer(
  docker: Docker,
  image = "proctor/base",
  flags: string[] = [],
): Promise<AsyncDisposable & { id: string }> {
  const id = String(
    await docker(["run", "--detach", "--network=none", ...flags, image, "sleep", "600"]),
  ).trim();
  return {
    id,
    async [Symbol.asyncDispose]() {
      await docker(["rm", "--force", "--volumes", id]);
    },
  };
}

/** `run`, `exec`, `cp` and `rm` for the agent and for the grader. When `lean`, the grader is one `run`, fed on stdin. */
export async function byDocker(docker: Docker, lean: boolean): Promise<void> {
  const ids: string[] = [];
  const start = async () => ids[ids.push((await runContainer(docker)).id) - 1] as string;
  try {
    const agent = await start();
    for (const command of COMMANDS) await docker(["exec", agent, "bash", "-c", command]);
    const files = await docker(["cp", `${agent}:/workspace/.`, "-"]);
    const grade = async () => {
      if (lean)
        return docker(
          ["run", "--rm", "-i", "--network=none", "proctor/base", "bash", "-c", `tar x && ${GRADE}`],
          files,
        );
      const grader = await start();
      await docker(["cp", "-", `${grader}:/workspace`], files);
      return docker(["exec", grader, "bash", "-c", GRADE]);
    };
    equal(Number(await grade()), COMMANDS.length);
  } finally {
    await docker(["rm", "--force", ...ids]);
  }
}
