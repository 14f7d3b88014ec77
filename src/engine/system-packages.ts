import { type Host, systemPath } from "./host.js";
import { type Log, runHostProgram } from "./host-program.js";

export function canInstallPackages({ uid, distribution }: Host): boolean {
  return uid === 0 && (distribution === "debian" || distribution === "ubuntu");
}

/** Only `proctor setup` may call this. */
export async function installPackages(host: Host, names: string[], log: Log): Promise<void> {
  log(`Installing ${names.join(" and ")} with apt-get.`);
  const options = { env: { ...host.env, PATH: systemPath(host), DEBIAN_FRONTEND: "noninteractive" }, log };
  const apt: [string, ...string[]] = [
    "apt-get",
    "-qq",
    "-o",
    "DPkg::Lock::Timeout=300",
    "-o",
    "Dpkg::Use-Pty=0",
  ];
  // One broken third-party source fails the update and leaves the rest usable.
  await runHostProgram([...apt, "update"], options).catch((error: Error) => log(error.message));
  await runHostProgram([...apt, "install", "--yes", "--no-install-recommends", ...names], options);
}
