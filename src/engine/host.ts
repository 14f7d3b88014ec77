import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join, resolve } from "node:path";

/** The facts about this machine that finding an engine depends on. Tests supply their own. */
export interface Host {
  env: NodeJS.ProcessEnv;
  platform: NodeJS.Platform;
  home: string;
  uid: number | undefined;
  /** The `ID` of /etc/os-release, such as `debian`. */
  distribution: string | undefined;
  /** Where system-wide sockets are. */
  runFolder: string;
}

export function thisHost(): Host {
  const release = existsSync("/etc/os-release") ? readFileSync("/etc/os-release", "utf8") : "";
  return {
    env: process.env,
    platform: process.platform,
    home: homedir(),
    uid: process.getuid?.(),
    distribution: /^ID="?(\w+)/m.exec(release)?.[1],
    runFolder: "/var/run",
  };
}

/** What belongs to the user and not to one store: Proctor's own engine, built guests, locks. */
export function stateFolder({ env, home }: Host): string {
  return resolve(env.PROCTOR_HOME || join(env.XDG_STATE_HOME || join(home, ".local", "state"), "proctor"));
}

export function mayPull({ env }: Host): boolean {
  return ["", "0", "false"].includes(env.PROCTOR_NO_PULL ?? "");
}

/** Daemons live in sbin, which not every PATH has. */
export function systemPath({ env }: Host): string {
  return [env.PATH, "/usr/sbin", "/sbin"].filter(Boolean).join(delimiter);
}

export function findProgram(host: Host, name: string): string | undefined {
  return systemPath(host)
    .split(delimiter)
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}
