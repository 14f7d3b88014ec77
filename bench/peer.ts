import { execFile } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Engine } from "../src/engine/engine.js";
import { resolveImage } from "../src/image/base-image.js";
import { buildImage } from "../src/image/build-image.js";
import { packagePath } from "../src/package-root.js";
import { COMMANDS, GRADE } from "./work.js";

export const PEER = "swe-rex==1.4.0";
const run = promisify(execFile);

/** Installs SWE-ReX in an image and in a throwaway venv. `rate` gives its rollouts a second. */
export async function openPeer(
  engine: Engine,
): Promise<AsyncDisposable & { rate(concurrency: number, seconds: number): Promise<number> }> {
  const builder = { engine, log: () => {} };
  const { name } = await buildImage(builder, {
    ...{ repository: "proctor/bench", title: PEER, context: [], online: true, timeout: 900 },
    dockerfile: `FROM proctor/base\nRUN uv pip install --quiet ${PEER}`,
    parents: [await resolveImage(builder, "proctor/base")],
  });
  const venv = await mkdtemp(join(tmpdir(), "proctor-bench-"));
  await run("python3", ["-m", "venv", venv]);
  await run(join(venv, "bin/pip"), ["install", "--quiet", PEER, "aiohttp"]);
  const env = { ...process.env, DOCKER_HOST: engine.info.host, SWE_REX_LOG_STREAM_LEVEL: "ERROR" };
  return {
    async rate(concurrency, seconds) {
      const args = [
        packagePath("bench/swe_rex.py"),
        name,
        String(concurrency),
        String(seconds),
        GRADE,
        ...COMMANDS,
      ];
      return Number((await run(join(venv, "bin/python"), args, { env })).stdout.trim().split("\n").at(-1));
    },
    [Symbol.asyncDispose]: () => rm(venv, { recursive: true }),
  };
}
