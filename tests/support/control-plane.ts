import { afterAll } from "vitest";
import { openClient } from "../../src/engine/client.js";
import { type AgentSpec, Proctor, type Task } from "../../src/index.js";
import { folderOf } from "./folders.js";

/** A control plane on the real engine, with a store of its own, for one test file. */
export async function openProctor() {
  const lines: string[] = [];
  const proctor = await Proctor.open({ data: folderOf(), log: (line) => lines.push(line) });
  afterAll(() => proctor.close());
  const { docker } = await openClient(proctor.engine.info);

  const play = async (task: Task, agent: AgentSpec = "none") =>
    (await proctor.run({ tasks: [task], agent })).rollouts[0];
  /** The containers, in any state, that a process has made. */
  const containersOf = async (pid = process.pid) =>
    (await docker.listContainers({ all: true, filters: { label: ["proctor.role"] } })).filter(({ Labels }) =>
      Labels["proctor.owner"].endsWith(`/${pid}`),
    );
  /** What the agent of a rollout printed. */
  const printedBy = async (rollout: { id: string }) => {
    const { data } = (await proctor.store.trace.of(rollout.id)).find(({ type }) => type === "agent.finished");
    return `${data.stdout}${data.stderr}`;
  };
  return { proctor, docker, lines, play, containersOf, printedBy };
}
