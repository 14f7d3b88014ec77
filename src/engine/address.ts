import { createHash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { decodeText } from "../decode-text.js";
import { messageOf, ProctorError } from "../errors.js";
import type { Host } from "./host.js";

/** Where an engine may be, and what pointed there. */
export interface EngineAddress {
  host: string;
  source: string;
  /** A folder with ca.pem, cert.pem and key.pem. */
  certificates?: string;
}

function readJson(path: string): Record<string, unknown> | undefined {
  if (!existsSync(path)) return undefined;
  try {
    return JSON.parse(decodeText(readFileSync(path), path).trim() || "{}");
  } catch (cause) {
    throw new ProctorError("no_engine", `Could not read ${path}: ${messageOf(cause)}`, { cause });
  }
}

export function dockerConfigFolder({ env, home }: Host): string {
  return env.DOCKER_CONFIG || join(home, ".docker");
}

/** The engine that the user chose, by DOCKER_HOST or a Docker context. No other may stand in for it. */
export function chosenAddress(machine: Host): EngineAddress | undefined {
  const { env } = machine;
  const config = dockerConfigFolder(machine);
  if (env.DOCKER_HOST) {
    const secure = env.DOCKER_TLS_VERIFY || env.DOCKER_TLS;
    const certificates = secure ? env.DOCKER_CERT_PATH || config : undefined;
    return { host: env.DOCKER_HOST, source: "DOCKER_HOST", certificates };
  }

  const name = env.DOCKER_CONTEXT || readJson(join(config, "config.json"))?.currentContext;
  if (typeof name !== "string" || name === "" || name === "default") return undefined;
  const id = createHash("sha256").update(name).digest("hex");
  const endpoints = readJson(join(config, "contexts", "meta", id, "meta.json"))?.Endpoints;
  const host = (endpoints as { docker?: { Host?: string } } | undefined)?.docker?.Host;
  if (!host) {
    throw new ProctorError(
      "no_engine",
      `The Docker context "${name}" does not exist. See \`docker context ls\`.`,
    );
  }
  const tls = join(config, "contexts", "tls", id, "docker");
  return { host, source: `the Docker context "${name}"`, certificates: existsSync(tls) ? tls : undefined };
}

/** The sockets of well-known engines that exist on this machine, likeliest first. */
export function wellKnownAddresses({ env, home, uid, runFolder }: Host): EngineAddress[] {
  const userRun = env.XDG_RUNTIME_DIR || join(runFolder, "user", String(uid));
  const sockets: [source: string, path: string][] = [
    ["Docker", join(runFolder, "docker.sock")],
    ["Docker Desktop", join(home, ".docker/run/docker.sock")],
    ["Docker Desktop", join(home, ".docker/desktop/docker.sock")],
    ["rootless Docker", join(userRun, "docker.sock")],
    ["Colima", join(env.COLIMA_HOME || join(home, ".colima"), "default/docker.sock")],
    ["Colima", join(env.XDG_CONFIG_HOME || join(home, ".config"), "colima/default/docker.sock")],
    ["Podman", join(userRun, "podman/podman.sock")],
    ["Podman", join(runFolder, "podman/podman.sock")],
    ["Podman", join(home, ".local/share/containers/podman/machine/podman.sock")],
  ];
  return sockets
    .filter(([, path]) => existsSync(path))
    .map(([source, path]) => ({ source, host: `unix://${path}` }));
}
