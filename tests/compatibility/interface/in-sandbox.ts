import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Sandbox } from "../../../src/index.js";
import { importFrom } from "../checkout.js";
import { TOOLS } from "../tasks.js";
import { describeSandboxCommands } from "./commands.js";
import type { Shapes } from "./shapes.js";

/** The script runs in a sandbox, so that the machine needs no Python. */
async function describePythonClient(checkout: string, sandbox: Sandbox): Promise<Shapes> {
  const folder = join(checkout, "clients/python/src/proctor_client");
  const sources = readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".py"))
    .sort()
    .map((name) => [name, readFileSync(join(folder, name), "utf8")]);
  const script = readFileSync(new URL("python_client.py", import.meta.url), "utf8");
  const { stdout, stderr, exitCode } = await sandbox.exec(["python3", "-c", script], {
    stdin: JSON.stringify(Object.fromEntries(sources)),
  });
  if (exitCode !== 0) throw new Error(`python_client.py failed: ${stderr}`);
  return JSON.parse(stdout);
}

/** Describes the parts of a built checkout that need an engine. It writes only to the empty folder `scratch`. */
export async function describeInSandbox(checkout: string, scratch: string) {
  const { Proctor, loadTask } = await importFrom(checkout, "dist/index.js");
  // A sandbox has the commands `tools` and `call` only if its task has tools.
  const config = {
    task: { name: "help", description: "Read the help." },
    environment: { tools: [TOOLS] },
    grader: { command: "true" },
  };
  const folder = join(scratch, "task");
  mkdirSync(folder);
  writeFileSync(join(folder, "task.yaml"), JSON.stringify(config));
  await using proctor = await Proctor.open({ data: join(scratch, "data"), databaseUrl: "" });
  await using sandbox = await proctor.startSandbox({ task: await loadTask(folder) });
  return {
    "sandbox-commands": await describeSandboxCommands(sandbox),
    "python-client": await describePythonClient(checkout, sandbox),
  };
}
