import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, rm, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Engine } from "../src/engine/engine.js";
import { findProgram, type Host, stateFolder } from "../src/engine/host.js";

export const HARBOR_VERSION = "0.26.0";
const run = promisify(execFile);

const succeeds = (program: string, args: string[]) =>
  run(program, args).then(
    () => true,
    () => false,
  );

/** Has `fill` make a folder, unless an earlier run finished doing so. */
async function cached(folder: string, fill: () => Promise<unknown>): Promise<void> {
  const marker = join(folder, ".complete");
  if (existsSync(marker)) return;
  await rm(folder, { recursive: true, force: true });
  await fill();
  await writeFile(marker, "");
}

async function installFromCondaForge(host: Host, folder: string, spec: string): Promise<void> {
  const micromamba = findProgram(host, "micromamba");
  if (!micromamba)
    throw new Error(`Harbor needs ${spec}. Install it, or install micromamba to have it fetched.`);
  await run(micromamba, [
    "create",
    "--yes",
    "--prefix",
    folder,
    "--override-channels",
    "--channel",
    "conda-forge",
    spec,
  ]);
}

/** A Python that is new enough for Harbor. */
async function findPython(host: Host, cache: string): Promise<string> {
  if (await succeeds("python3", ["-c", "import sys; assert sys.version_info >= (3, 12)"])) return "python3";
  const folder = join(cache, "python");
  await cached(folder, () => installFromCondaForge(host, folder, "python>=3.12,<3.13"));
  return join(folder, "bin/python");
}

/** The variables with which `docker compose` works. The user's own Docker configuration is left unchanged. */
async function composeVariables(host: Host, cache: string): Promise<NodeJS.ProcessEnv> {
  if (await succeeds("docker", ["compose", "version"])) return {};
  const folder = join(cache, "compose");
  await cached(folder, async () => {
    await installFromCondaForge(host, folder, "docker-compose");
    await mkdir(join(folder, "cli-plugins"));
    await symlink("../bin/docker-compose", join(folder, "cli-plugins/docker-compose"));
  });
  return { DOCKER_CONFIG: folder };
}

/** Installs Harbor and what it needs in Proctor's state folder, once. Returns a function that runs its command. */
export async function installHarbor({ host, info }: Engine): Promise<(args: string[]) => Promise<unknown>> {
  const cache = join(stateFolder(host), "bench");
  const venv = join(cache, `harbor-${HARBOR_VERSION}`);
  await cached(venv, async () => {
    await run(await findPython(host, cache), ["-m", "venv", venv]);
    await run(join(venv, "bin/pip"), ["install", "--quiet", `harbor==${HARBOR_VERSION}`]);
  });
  const env = {
    ...process.env,
    ...(await composeVariables(host, cache)),
    DOCKER_HOST: info.host,
    HARBOR_TELEMETRY: "0",
    // LiteLLM otherwise downloads a price list whenever it is imported.
    LITELLM_LOCAL_MODEL_COST_MAP: "True",
  };
  return (args) => run(join(venv, "bin/harbor"), args, { env });
}
