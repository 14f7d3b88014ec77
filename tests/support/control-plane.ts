import { afterAll } from "vitest";
import { openClient } from "../../src/engine/client.js";
import { thisHost } from "../../src/engine/host.js";
import { type AgentSpec, Proctor, type Task } from "../../src/index.js";
import { sandboxesOf } from "./containers.js";
import { folderOf } from "./folders.js";

/** This machine with PROCTOR_BACKEND set. Its other variables follow the process's, as tests change those. */
export function hostWith(backend?: string) {
  const env = new Proxy(process.env, {
    get: (all, name: string) => (name === "PROCTOR_BACKEND" ? backend : all[name]),
  });
  return { ...thisHost(), env };
}

/** A control plane on the real engine, with a store of its own, for one test file. */
export async function openProctor({ backend = process.env.PROCTOR_BACKEND } = {}) {
  const lines: string[] = [];
  const proctor = await Proctor.open({
    host: hostWith(backend),
    data: folderOf(),
    log: (line) => lines.push(line),
  });
  afterAll(() => proctor.close());
  const { docker } = await openClient(proctor.engine.info);

  const play = async (task: Task, agent: AgentSpec = "none") =>
    (await proctor.run({ tasks: [task], agent })).rollouts[0];
  /** The sandboxes, on either backend, that a process has made. */
  const containersOf = (pid = process.pid) => sandboxesOf(docker, pid);
  /** What the agent of a rollout printed. */
  const printedBy = async (rollout: { id: string }) => {
    const { data } = (await proctor.store.trace.of(rollout.id)).find(({ type }) => type === "agent.finished");
    return `${data.stdout}${data.stderr}`;
  };
  return { proctor, docker, lines, play, containersOf, printedBy };
}
