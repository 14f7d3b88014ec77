import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { mkdir, rm, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Engine } from "../src/engine/engine.js";
import { findProgram, type Host, stateFolder } from "../src/engine/host.js";
import { packagePath } from "../src/package-root.js";
import { quoted } from "../src/shell-quote.js";

const MYPY = "mypy==2.5.0";
/** What each peer's environment has. The first two also get the Python client, with its extra of the same name. */
export const PEERS = {
  harbor: ["harbor==0.26.0", MYPY],
  inspect: ["inspect-ai==0.3.298", "pytest>=8,<10", MYPY],
  schemathesis: ["schemathesis>=4,<5"],
} as const;

/** The arguments with which `harbor run` uses Proctor's sandboxes. */
export const ON_PROCTOR = ["--env", "proctor_client.harbor:ProctorEnvironment"];

/** Runs a program of a peer's environment. If it fails, the error has what it printed. */
export type Peer = (
  program: string,
  args: string[],
  options?: { cwd?: string; env?: NodeJS.ProcessEnv },
) => Promise<{ stdout: string }>;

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
    throw new Error(`A peer needs ${spec}. Install it, or install micromamba to have it fetched.`);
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
export async function composeVariables(host: Host): Promise<NodeJS.ProcessEnv> {
  if (await succeeds("docker", ["compose", "version"])) return {};
  const folder = join(stateFolder(host), "bench", "compose");
  await cached(folder, async () => {
    await installFromCondaForge(host, folder, "docker-compose");
    await mkdir(join(folder, "cli-plugins"));
    await symlink("../bin/docker-compose", join(folder, "cli-plugins/docker-compose"));
  });
  return { DOCKER_CONFIG: folder };
}

/** Installs a peer and what it needs in Proctor's state folder, once, and this checkout's Python client beside it. */
export async function installPeer({ host, info }: Engine, name: keyof typeof PEERS): Promise<Peer> {
  const cache = join(stateFolder(host), "bench");
  const venv = join(cache, PEERS[name][0].replace(/[^\w.]+/g, "-"));
  await cached(venv, async () => run(await findPython(host, cache), ["-m", "venv", venv]));
  const client = name === "schemathesis" ? [] : [`${packagePath("clients/python")}[${name}]`];
  await run(join(venv, "bin/pip"), ["install", "--quiet", ...PEERS[name], ...client]);
  const usual = {
    ...(await composeVariables(host)),
    DOCKER_HOST: info.host,
    HARBOR_TELEMETRY: "0",
    // LiteLLM otherwise downloads a price list whenever it is imported.
    LITELLM_LOCAL_MODEL_COST_MAP: "True",
    PYTHONDONTWRITEBYTECODE: "1",
    // The backends then start a server of their own.
    ...{ PROCTOR_URL: "", PROCTOR_TOKEN: "" },
    PROCTOR_COMMAND: [process.execPath, packagePath("dist/cli/main.js")].map(quoted).join(" "),
  };
  return (program, args, { cwd, env } = {}) =>
    run(join(venv, "bin", program), args, {
      cwd,
      env: { ...process.env, ...usual, ...env },
      maxBuffer: Number.POSITIVE_INFINITY,
    }).catch((cause) => {
      throw new Error(`${cause.message}${cause.stdout ?? ""}`, { cause });
    });
}
