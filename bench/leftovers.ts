import { readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { OWNER } from "../src/engine/labels.js";
import { listProcesses, type Process } from "./machine.js";
import type { Docker } from "./work.js";

/** The engine removes a container some time after the process that owned it has ended. */
const PATIENCE_MS = 30_000;

function foldersUnder(folder: string): string[] {
  try {
    return readdirSync(folder, { withFileTypes: true })
      .filter((entry) => entry.isDirectory())
      .flatMap(({ name }) => [join(folder, name), ...foldersUnder(join(folder, name))]);
  } catch {
    // The folder was removed after it was listed.
    return [];
  }
}

/** Everything on the machine of the kinds that a sandbox could leave behind. */
async function inventory(docker: Docker): Promise<Record<string, string[]>> {
  const running = listProcesses().filter(({ isZombie }) => !isZombie);
  const pidsOf = (matches: (process: Process) => boolean) =>
    running.filter(matches).map(({ pid }) => String(pid));
  const containers = await docker(["ps", "--all", "--quiet", "--filter", `label=${OWNER}`]);
  return {
    containers: String(containers).split("\n").filter(Boolean),
    shims: pidsOf(({ name }) => name === "containerd-shim"),
    guests: pidsOf(({ commandLine }) => commandLine.startsWith("/.proctor/guest ")),
    cgroups: foldersUnder("/sys/fs/cgroup"),
  };
}

/** Notes what the machine has now. The returned function prints what is new since, and says whether nothing is. */
export async function watchLeftovers(docker: Docker): Promise<() => Promise<boolean>> {
  const before = await inventory(docker);
  return async () => {
    for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(250)) {
      const left = Object.entries(await inventory(docker)).map(([kind, names]) => ({
        kind,
        names: names.filter((name) => !before[kind]?.includes(name)),
      }));
      const isClean = left.every(({ names }) => names.length === 0);
      if (!isClean && performance.now() < deadline) continue;
      const counts = left.map(
        ({ kind, names }) => `${names.length} ${kind}${names[0] ? ` (such as ${names[0]})` : ""}`,
      );
      console.log(`Left behind: ${counts.join(", ")}.`);
      return isClean;
    }
  };
}
