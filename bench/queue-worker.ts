import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { tend } from "../src/api/tend.js";
import { LEASE, Presence } from "../src/dispatch/presence.js";
import type { TeamJob } from "../src/dispatch/team-runner.js";
import { JobLoop } from "../src/fleet/job-loop.js";
import { Deliveries } from "../src/fleet/jobs.js";
import { newId } from "../src/new-id.js";
import { Proctor } from "../src/proctor.js";
import type { Rollout } from "../src/store/records.js";
import { fileOf } from "../src/tree/tree.js";

// A worker for bench/queue.ts. Its queue and store are the real ones, and its rollouts only write what real ones do.

export interface Load {
  slots: number;
  /** Each is a transaction of its own, as when a model takes seconds over a turn. Otherwise they share one. */
  spaced: boolean;
  /** How long a rollout holds its slot. */
  seconds: number;
}

const TURNS = 10;
const { slots, spaced, seconds, url }: Load & { url: string } = JSON.parse(
  String((await once(process, "message"))[0]),
);
/** So many characters that do not compress away. */
const text = (length: number) => randomBytes(length / 2).toString("hex");

async function play(run: string, { store, rollouts }: TeamJob): Promise<void> {
  const running: Rollout = { ...(rollouts[0] as Rollout), status: "running", tries: 1 };
  const { id, task, taskId } = running;
  store.trace.add(id, "rollout.started", { tries: 1 });
  await store.runs.update(run, running, "dispatch.scheduled");
  store.trace.add(id, "sandbox.started", { task: taskId });
  for (let turn = 0; turn < TURNS; turn++) {
    if (seconds) await sleep((2000 * seconds * Math.random()) / TURNS);
    store.trace.add(id, "agent.step", { role: "assistant", text: text(500), toolCalls: [] });
    store.trace.add(id, "agent.step", { role: "tool", text: text(1000) });
    if (spaced) await store.trace.flush();
  }
  const submission = await store.trees.save([fileOf("lines.txt", text(2000))]);
  store.trace.add(id, "submission.taken", { submission });
  const originals = await store.trees.save([fileOf("lines.txt", "")]);
  await store.attempts.add({
    ...{
      id: newId("attempt"),
      task,
      taskId,
      run,
      team: id,
      agent: "agent-1",
      subject: id,
      submission,
      originals,
    },
    ...{ direction: "maximize", status: "improved", score: 1, createdAt: new Date().toISOString() },
  });
  for (const type of ["attempt.graded", "rollout.finished"]) store.trace.add(id, type, { score: 1 });
  await store.runs.update(run, { ...running, status: "success", score: 1 }, "dispatch.completed");
}

await using proctor = await Proctor.open({ databaseUrl: url, engine: false, log: console.error });
const { store, fleet: queue, log } = proctor;
if (!queue || !store.postgres) throw new Error("This worker has no fleet.");
const presence = new Presence(store, () => ({
  status: "ready",
  capacity: { cpus: 0, memory: 0, rollouts: slots, sandboxes: 0 },
  load: { rollouts: 0, sandboxes: 0 },
}));
const deliveries = await Deliveries.open(store.postgres, presence.id, LEASE);
await presence.report();
const stopTending = tend(proctor);
const loop = new JobLoop({
  ...{ store, queue, deliveries, log, slots, worker: presence.id },
  preparer: {
    isUp: async () => true,
    prepare: async (run) => ({ share: 0, play: (job) => play(run.id, job), [Symbol.dispose]: () => {} }),
  },
});
process.send?.("ready");
await once(process, "disconnect");
stopTending();
await loop.drain();
await deliveries.close();
await presence.leave();
