import type Docker from "dockerode";

/** A sandbox as the engine's machine shows it, on either backend. */
export interface SeenSandbox {
  id: string;
  role: string;
  /** The command lines of its processes, one on each line. */
  processes: string;
  kill(): Promise<unknown>;
}

/** The engine's containers, in any state, that a process has made. Holders and lenders are among them. */
export async function engineContainersOf(docker: Docker, pid = process.pid) {
  const all = await docker.listContainers({ all: true, filters: { label: ["proctor.role"] } });
  return all.filter(({ Labels }) => Labels["proctor.owner"].endsWith(`/${pid}`));
}

async function processesIn(docker: Docker, id: string) {
  const listing = docker.getContainer(id).top({ ps_args: "-eww -o pid,cgroup:2000,args" });
  const { Processes } = await listing.catch((error) => {
    if (/not running|no such container|not found|process already finished/i.test(error.message)) return {};
    throw error;
  });
  return (Processes ?? []).map(([pid, cgroup, args]) => ({ pid: Number(pid), cgroup, args }));
}

/** A sandbox in a holder is known by its cgroup, which is named for its role. */
async function sandboxesIn(docker: Docker, holder: string): Promise<SeenSandbox[]> {
  const byName = new Map();
  for (const each of await processesIn(docker, holder)) {
    const name = /\/((?:agent|grader|service|bridge)-\w+)(,|;|$)/.exec(each.cgroup)?.[1];
    if (name) byName.set(name, [...(byName.get(name) ?? []), each]);
  }
  return [...byName].map(([name, all]) => ({
    id: `${holder.slice(0, 12)}-${name}`,
    role: name.split("-")[0],
    processes: all.map(({ args }) => args).join("\n"),
    kill: async () => process.kill(all.find(({ args }) => args.includes("guest serve")).pid, "SIGKILL"),
  }));
}

export async function sandboxesOf(docker: Docker, pid = process.pid): Promise<SeenSandbox[]> {
  const found = (await engineContainersOf(docker, pid)).map(async ({ Id, Labels }) => {
    const role = Labels["proctor.role"];
    if (role === "lender") return [];
    if (role === "holder") return sandboxesIn(docker, Id);
    const processes = (await processesIn(docker, Id)).map(({ args }) => args).join("\n");
    return [{ id: Id, role, processes, kill: () => docker.getContainer(Id).kill() }];
  });
  return (await Promise.all(found)).flat();
}
