import { existsSync } from "node:fs";
import { mkdir, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { findProgram, stateFolder, systemPath, thisHost } from "../../src/engine/host.js";
import { onceOnHost } from "../../src/engine/host-lock.js";
import { runHostProgram } from "../../src/engine/host-program.js";
import { canInstallPackages, installPackages } from "../../src/engine/system-packages.js";

const host = thisHost();
export const env = { ...host.env, PATH: systemPath(host) };
export const run = (...argv: [string, ...string[]]) => runHostProgram(argv, { env, log: () => {} });

/** Arguments for `setpriv` that have the kernel kill a program when this process ends, however it ends. */
export const KILL_WITH_PARENT = ["--pdeathsig", "KILL", "--"];

/** Installs the Debian package of each program that this machine lacks. */
export async function installPrograms(packages: Record<string, string>): Promise<void> {
  await onceOnHost(host, `packages-${Object.keys(packages).join("-")}`, async () => {
    const missing = Object.entries(packages).flatMap(([name, source]) =>
      findProgram(host, name) ? [] : source,
    );
    if (missing.length === 0) return;
    if (!canInstallPackages(host))
      throw new Error(`This test needs these Debian packages. Install them: ${missing.join(", ")}.`);
    await installPackages(host, missing, console.error);
  });
}

/** A folder of the cache, which `fill` fills once. It appears only when it is complete. */
export async function cachedFolder(name: string, fill: (draft: string) => Promise<void>): Promise<string> {
  const folder = join(stateFolder(host), name);
  await onceOnHost(host, name, async () => {
    if (existsSync(folder)) return;
    const draft = `${folder}.draft`;
    const removeDraft = () => rm(draft, { recursive: true, force: true });
    await removeDraft();
    await mkdir(draft, { recursive: true, mode: 0o700 });
    try {
      await fill(draft);
      await rename(draft, folder);
    } finally {
      await removeDraft();
    }
  });
  return folder;
}
