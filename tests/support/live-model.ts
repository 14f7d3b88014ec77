import { execFile, spawn } from "node:child_process";
import { existsSync, mkdirSync, renameSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, vi } from "vitest";
import { listenOn } from "../../src/http-server.js";
import { packagePath } from "../../src/package-root.js";

const MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct";
const CACHE = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "proctor-tests", "live-model");
const run = (program: string, ...args: string[]) =>
  promisify(execFile)(program, args, { env: { ...process.env, HF_HUB_DISABLE_TELEMETRY: "1" } });

/** Installs llama.cpp with micromamba and converts the model, unless an earlier run has. */
async function install() {
  const [server, model, venv] = [
    join(CACHE, "llama/bin/llama-server"),
    join(CACHE, "model.gguf"),
    join(CACHE, "venv"),
  ];
  mkdirSync(CACHE, { recursive: true });
  if (!existsSync(server))
    await run(
      "micromamba",
      "create",
      "-y",
      "-p",
      join(CACHE, "llama"),
      "-c",
      "conda-forge",
      "llama.cpp=*=cpu*",
    );
  if (!existsSync(model)) {
    await run("python3", "-m", "venv", venv);
    await run(join(venv, "bin/pip"), "install", "gguf", "huggingface_hub", "numpy");
    await run(
      join(venv, "bin/python"),
      packagePath("tests/support/live-model/to_gguf.py"),
      MODEL,
      `${model}.part`,
    );
    renameSync(`${model}.part`, model);
  }
  return { server, model };
}

/** Serves a small model with llama.cpp on loopback, for one test file. It returns the server's address. */
export async function liveModel(): Promise<string> {
  const { server, model } = await install();
  const { url, close } = await listenOn("127.0.0.1", 0, () => new Response());
  await close();
  const template = packagePath("clients/python/examples/grpo/tools.jinja");
  const flags = [
    "-m",
    model,
    "--port",
    new URL(url).port,
    "-t",
    "1",
    "-c",
    "2048",
    "-np",
    "1",
    "--offline",
    "--no-webui",
  ];
  const child = spawn(server, [...flags, "--jinja", "--chat-template-file", template], { stdio: "ignore" });
  afterAll(() => void child.kill());
  await vi.waitUntil(
    () =>
      fetch(`${url}/health`).then(
        ({ ok }) => ok,
        () => false,
      ),
    { timeout: 120_000, interval: 200 },
  );
  return url;
}
