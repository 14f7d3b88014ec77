import { OWNER, THIS_OWNER } from "../src/engine/labels.js";
import { listProcesses, type Process, sum } from "./machine.js";
import type { Docker } from "./work.js";

const DOCKER_PROGRAMS = ["dockerd", "containerd", "containerd-shim"];

/** The pid of the holder's first process, if the Proctor process `server` has a holder. */
export async function findHolder(docker: Docker, server: number): Promise<number | undefined> {
  const owner = THIS_OWNER.replace(/\d+$/, String(server));
  const filters = ["--filter=label=proctor.role=holder", `--filter=label=${OWNER}=${owner}`];
  const ids = String(await docker(["ps", "--quiet", ...filters]))
    .split("\n")
    .filter(Boolean);
  if (ids.length === 0) return undefined;
  const pids = String(await docker(["inspect", "--format={{.State.Pid}}", ...ids]))
    .split("\n")
    .map(Number);
  return listProcesses().find(
    ({ pid, commandLine }) => pids.includes(pid) && commandLine.startsWith("/.proctor/guest hold"),
  )?.pid;
}

/** A descendant's time moves to its parent when it is reaped, so this counts both the live ones and the reaped. */
function descendantsMs(all: Process[], ancestor: number | undefined): number {
  const children = all.filter(({ parent }) => parent === ancestor);
  const reaped = all.find(({ pid }) => pid === ancestor)?.reapedMs ?? 0;
  return reaped + sum(children.map(({ pid, ownMs }) => ownMs + descendantsMs(all, pid)));
}

/** The milliseconds of CPU that each part of the system used between two lists of the machine's processes. */
export function cpuShares(
  before: Process[],
  after: Process[],
  pids: { server: number; holder: number | undefined },
): Record<string, number> {
  const own = (all: Process[], wanted: number | undefined) =>
    all.find(({ pid }) => pid === wanted)?.ownMs ?? 0;
  const usedBy = (pid: number | undefined) => own(after, pid) - own(before, pid);
  const docker = after.filter(({ name }) => DOCKER_PROGRAMS.includes(name));
  return {
    "The control plane": usedBy(pids.server),
    "The benchmark's client": usedBy(process.pid),
    "Docker's daemon, containerd and the shims": sum(docker.map(({ pid }) => usedBy(pid))),
    "The holder itself": usedBy(pids.holder),
    "The holder's children: crun, guests and commands":
      descendantsMs(after, pids.holder) - descendantsMs(before, pids.holder),
  };
}
