import { existsSync, readFileSync } from "node:fs";
import { Agent as HttpAgent } from "node:http";
import { Agent as HttpsAgent } from "node:https";
import { join } from "node:path";
import { inspect } from "node:util";
import Docker from "dockerode";
import { messageOf, ProctorError } from "../errors.js";
import type { EngineAddress } from "./address.js";

function connectionOptions({ host, certificates }: EngineAddress): Docker.DockerOptions {
  // The client fills whatever is absent from the process's environment, so nothing is left absent.
  const blank = {
    host: undefined,
    ca: undefined,
    cert: undefined,
    key: undefined,
    protocol: "http" as const,
  };
  const local = /^(?:unix|npipe):\/\/(.+)$/.exec(host);
  if (local) return { ...blank, socketPath: local[1] };

  const url = new URL(host.includes("://") ? host : `tcp://${host}`);
  if (url.protocol === "ssh:") {
    const sshOptions = { agent: process.env.SSH_AUTH_SOCK };
    return {
      ...blank,
      protocol: "ssh",
      host: url.hostname,
      port: url.port || 22,
      username: url.username,
      sshOptions,
    };
  }
  if (!["tcp:", "http:", "https:"].includes(url.protocol) || !url.hostname) {
    throw new Error("the address must be unix://PATH, tcp://HOST:PORT or ssh://USER@HOST");
  }
  if (!certificates && url.protocol !== "https:")
    return { ...blank, host: url.hostname, port: url.port || 2375 };
  const pem = (name: string) => {
    const path = certificates && join(certificates, `${name}.pem`);
    return path && existsSync(path) ? readFileSync(path) : undefined;
  };
  const tls = { ca: pem("ca"), cert: pem("cert"), key: pem("key") };
  return { ...tls, protocol: "https", host: url.hostname, port: url.port || 2376 };
}

/** The newest version of the API that Proctor is tested with, which is that of Docker 28. */
const TESTED_API = "1.51";

/** The tested version, or the nearest one that an engine has. Later versions remove what earlier ones deprecated. */
export function apiVersionFor({
  ApiVersion,
  MinAPIVersion,
}: {
  ApiVersion: string;
  MinAPIVersion?: string;
}): string {
  const isBefore = (one: string, other: string) => one.localeCompare(other, "en", { numeric: true }) < 0;
  if (isBefore(ApiVersion, TESTED_API)) return ApiVersion;
  return MinAPIVersion && isBefore(TESTED_API, MinAPIVersion) ? MinAPIVersion : TESTED_API;
}

/** @internal */
export async function openClient(
  address: EngineAddress,
): Promise<{ docker: Docker; about: Docker.DockerVersion }> {
  const connection = connectionOptions(address);
  // No kept connections: one that outlived a restart of the engine would fail its next call.
  const agent = new (connection.protocol === "https" ? HttpsAgent : HttpAgent)({ keepAlive: false });
  // The client formats its options for a debug log on every call, whether or not that is on, and an agent has all its sockets.
  Object.assign(agent, { [inspect.custom]: () => "agent" });
  const options = { ...connection, agent };
  const about = await new Docker({ ...options, timeout: 10_000 }).version();
  if (typeof about.ApiVersion !== "string") throw new Error("what answers there is not a Docker engine");
  return { docker: new Docker({ ...options, version: `v${apiVersionFor(about)}` }), about };
}

export function statusOf(error: unknown): number | undefined {
  return (error as { statusCode?: number } | null)?.statusCode;
}

/** Turns the failure of an engine call into an error that says what was being done. */
export async function engineCall<T>(doing: string, call: Promise<T>): Promise<T> {
  try {
    return await call;
  } catch (cause) {
    if (cause instanceof ProctorError) throw cause;
    throw new ProctorError("engine_failed", `The engine could not ${doing}: ${messageOf(cause).trim()}`, {
      cause,
    });
  }
}

export async function unlessMissing<T>(call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (statusOf(error) === 404) return undefined;
    throw error;
  }
}
