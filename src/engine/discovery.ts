import { existsSync } from "node:fs";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { chosenAddress, type EngineAddress, wellKnownAddresses } from "./address.js";
import { Engine } from "./engine.js";
import { findProgram, type Host } from "./host.js";
import type { Log } from "./host-program.js";
import { OwnEngine } from "./own-engine.js";
import { canInstallPackages, installPackages } from "./system-packages.js";

function describeSilence(address: EngineAddress, error: unknown): string {
  const advice = codeOf(error) === "EACCES" ? " Your user may not open it: join the `docker` group." : "";
  return `The engine at ${address.host} (from ${address.source}) does not answer: ${messageOf(error)}.${advice}`;
}

function whatToInstall(host: Host): string {
  if (canInstallPackages(host)) return "Run `proctor setup`, which installs docker.io and starts an engine.";
  if (host.platform === "darwin")
    return "Install and start Docker Desktop or Colima, then run `proctor setup`.";
  if (host.platform === "win32") return "Install Docker Desktop, and run Proctor inside WSL 2.";
  return "Install and start Docker Engine, rootless Docker or Podman's socket, then run `proctor setup`.";
}

/** The engine, or why each socket that exists was of no use. */
async function search(host: Host, log: Log): Promise<Engine | string[]> {
  const chosen = chosenAddress(host);
  if (chosen) {
    return Engine.connect(host, chosen).catch((cause) => {
      throw new ProctorError("no_engine", describeSilence(chosen, cause), { cause });
    });
  }

  // First, as it holds the images: installing docker.io may have started a second, empty engine.
  const own = new OwnEngine(host);
  if (own.isRunning) return Engine.connect(host, own.address).catch(() => own.start());

  const silences: string[] = [];
  for (const address of wellKnownAddresses(host)) {
    try {
      return await Engine.connect(host, address);
    } catch (error) {
      silences.push(describeSilence(address, error));
    }
  }
  if (!own.wasSetUp) return silences;
  log("Proctor's own engine had stopped. Starting it again.");
  return own.start();
}

function noEngine(host: Host, silences: string[]): ProctorError {
  return new ProctorError(
    "no_engine",
    [`No Docker engine answers. ${whatToInstall(host)}`, ...silences].join("\n"),
  );
}

/** Finds the user's engine, or restarts Proctor's own. It installs nothing. */
export async function findEngine(host: Host, log: Log): Promise<Engine> {
  const found = await search(host, log);
  if (found instanceof Engine) return found;
  throw noEngine(host, found);
}

/** As `findEngine`, but where there is none it installs and starts one if this machine allows. */
export async function provideEngine(host: Host, log: Log): Promise<Engine> {
  const found = await search(host, log);
  if (found instanceof Engine) return found;
  if (!canInstallPackages(host)) throw noEngine(host, found);
  log("No Docker engine answers, so Proctor starts one of its own. `proctor setup --stop` ends it.");
  if (!findProgram(host, "dockerd")) {
    // docker.io only recommends AppArmor's parser, but starts no container without it where AppArmor is on.
    const needsParser = existsSync("/sys/kernel/security/apparmor") && !findProgram(host, "apparmor_parser");
    await installPackages(host, needsParser ? ["docker.io", "apparmor"] : ["docker.io"], log);
  }
  return new OwnEngine(host).start();
}
